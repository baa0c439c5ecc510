"""The former names of the reports, until their users have moved."""

from rmab_farm._base.reports import Printable, Report
from rmab_farm.relaxation.indices import indices_report as indices
from rmab_farm.relaxation.load_check import condition_in_words as condition
from rmab_farm.relaxation.load_check import windows_report as check_by_window

__all__ = ["check", "check_by_window", "condition", "indices", "solve"]


def check(result: Printable) -> Report:
    return result._report()


solve = check
