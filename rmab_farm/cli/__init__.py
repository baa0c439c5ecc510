"""The `rmab-farm` command: arguments in, one library call, a report out.

Each command imports its solvers itself, so that `--help` and `check` stay quick.
"""

# Importing a module adds its commands to the app, and `--help` lists them in this order.
# isort: off
from rmab_farm.cli import advice_commands as advice_commands
from rmab_farm.cli import savings_command as savings_command
from rmab_farm.cli import deploy_commands as deploy_commands
from rmab_farm.cli import theory_commands as theory_commands
from rmab_farm.cli import run_commands as run_commands
from rmab_farm.cli import source_commands as source_commands
from rmab_farm.cli.app import main

__all__ = ["main"]
