"""Moved to delimited.py."""

from rmab_farm.files.tables.delimited import Types, parsed_ahead

__all__ = ["Types", "parsed_ahead"]
