"""The `aeq-capacity` command, under the name that installed scripts import."""

from .commands.main import main

__all__ = ["main"]
