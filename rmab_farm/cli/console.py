"""What the command prints when it fails, and on a console that lacks its symbols."""

import codecs
import errno
import io
import os
import sys
import unicodedata
from contextlib import suppress

from rmab_farm._base.layout import safe
from rmab_farm.errors import FarmError, SolverError

BAD_INPUT, SOLVER_FAILED, EXHAUSTED = 2, 3, 4

_NO_SPACE = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)
_IN_ASCII = {
    **{"≤": "<=", "≥": ">=", "≈": "~", "≠": "!=", "±": "+/-", "−": "-", "×": "x", "·": "*"},
    **{"→": "->", "√": "sqrt", "∞": "inf", "Σ": "sum ", "–": "-", "—": "-", "’": "'"},
    **{"λ": "lambda", "μ": "mu", "µ": "u", "ε": "epsilon", "ν": "nu", "ρ": "rho", "θ": "theta"},
}


def explain(error: BaseException) -> tuple[str, int] | None:
    """The message and exit code of an error, or None if it is a fault in this program.

    A full disk or exhausted memory counts wherever it lies among the error's causes.
    """
    own = isinstance(error, FarmError)
    cause: BaseException | None = error
    while cause is not None:
        if isinstance(cause, MemoryError) or _is_os_error(cause, errno.ENOMEM):
            return "out of memory; free some, or try a smaller problem", EXHAUSTED
        if _is_os_error(cause, *_NO_SPACE):
            problem = error if own else f"cannot write: {getattr(cause, 'strerror', 0) or cause}"
            return f"{problem}; free some disk space, and run it again", EXHAUSTED
        cause = cause.__cause__ or cause.__context__
    if not own:
        return None
    return str(error), SOLVER_FAILED if isinstance(error, SolverError) else BAD_INPUT


def print_error(message: str) -> None:
    """Print the one message of a failed command."""
    with suppress(OSError):
        print("error:", "\n".join(map(safe, message.split("\n"))), file=sys.stderr)
    for stream in (sys.stdout, sys.stderr):
        try:
            stream.flush()
        except OSError:  # Python would try again at exit, and then change the exit code
            os.dup2(os.open(os.devnull, os.O_WRONLY), stream.fileno())


def spell_out_symbols() -> None:
    """Where the console's code page lacks a character, print "<=" for "≤", or else an escape."""
    codecs.register_error("rmab_farm.spell", _spell)
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="rmab_farm.spell")


def _spell(error: UnicodeError) -> tuple[str, int]:
    if not isinstance(error, UnicodeEncodeError):
        raise error
    symbol = error.object[error.start]
    plain = _IN_ASCII.get(symbol) or unicodedata.normalize("NFKC", symbol)  # as 2 for ₂
    return plain.encode("ascii", "backslashreplace").decode(), error.start + 1


def _is_os_error(error: BaseException, *numbers: int) -> bool:
    """polars gives no `errno`, only the system's words."""
    if not isinstance(error, OSError):
        return False
    return error.errno in numbers or any(os.strerror(each) in str(error) for each in numbers)
