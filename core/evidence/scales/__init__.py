"""The analysis of a commercial scale against a model: where policies end up, and what each level deserves."""
