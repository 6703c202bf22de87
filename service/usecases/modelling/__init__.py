"""Use cases that train, store and judge models."""
