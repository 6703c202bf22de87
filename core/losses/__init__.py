"""The distribution of a policy's losses in a year: how many accidents, of which types, and at what cost."""
