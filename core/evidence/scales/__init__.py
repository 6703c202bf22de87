"""This package analyses a scale against a model: where policies end up, and what each level deserves."""
