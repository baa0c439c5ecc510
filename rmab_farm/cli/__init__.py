"""The `rmab-farm` command: arguments in, one library call, a report out."""

from rmab_farm.cli import commands as commands  # adds them to the app
from rmab_farm.cli.app import main

__all__ = ["main"]
