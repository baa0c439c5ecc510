"""Moved to profiles.py."""

from rmab_farm.files.profiles import load_schedule

__all__ = ["load_schedule"]
