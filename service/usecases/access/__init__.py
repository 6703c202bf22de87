"""Use cases that say who is calling: API keys and the console's sessions."""
