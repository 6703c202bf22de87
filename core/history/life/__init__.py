"""What each write does to one policy's periods and claims, as pure functions."""
