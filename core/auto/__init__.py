"""The `auto` option chooses training options by validation within the training periods."""
