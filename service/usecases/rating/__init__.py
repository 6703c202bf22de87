"""Use cases that apply a model or a scale: quotes, renewals and levels."""
