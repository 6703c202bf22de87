"""Where the `bonusmalus` command starts, so that the packages are checked before `service` is imported."""

from service.loading import loading

with loading():
    from service.cli import main

__all__ = ["main"]
