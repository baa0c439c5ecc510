"""How loops are compiled by numba, and kept on disk from one run to the next."""

import hashlib
import inspect
import pickle
import uuid
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
from llvmlite import ir
from numba.core import caching, serialize
from numba.extending import intrinsic

Function = TypeVar("Function", bound=Callable[..., Any])

# The kernels allocate nothing. Counting references to their arrays would halve their speed.
_OPTIONS = {"nogil": True, "error_model": "numpy", "_nrt": False}


def compiled(function: Function, *, allocates: bool = True) -> Function:
    """Compile a function on first use, and cache it if anywhere is writable.

    All the compiled code and constants that it uses must be in its own folder, or in this file.
    """
    dispatcher = numba.njit(**_OPTIONS | {"_nrt": allocates})(function)
    with suppress(RuntimeError, OSError):  # there is nowhere to write, or no source to read
        store = caching.FunctionCache(function)
        stem = Path(store.cache_path, store._impl.filename_base)
        store._cache_file = _CheckedFiles(stem, _stamp(Path(inspect.getfile(function)).parent))
        dispatcher._cache = _BestEffort(store)
    return cast(Function, dispatcher)


def kernel(function: Function) -> Function:
    """`compiled`, for a function that makes no array."""
    return compiled(function, allocates=False)


def inline(function: Function) -> Function:
    """Compile a function into the kernels that call it."""
    return cast(Function, numba.njit(forceinline=True, **_OPTIONS)(function))


def _lowest_bit(_context: Any, word: Any) -> Any:
    def emit(context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        return builder.cttz(arguments[0], context.get_constant(numba.boolean, False))

    return numba.int64(word), emit


def _rarely(_context: Any, _condition: Any) -> Any:
    def emit(context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        bit = arguments[0].type
        expect = builder.module.declare_intrinsic(
            "llvm.expect", [bit], ir.FunctionType(bit, [bit] * 2)
        )
        return builder.call(expect, [arguments[0], bit(0)])

    return numba.boolean(numba.boolean), emit


lowest_bit: Callable[[int], int] = intrinsic(_lowest_bit)
# The condition itself. It tells the compiler to keep its registers for the other branch.
rarely: Callable[[bool], bool] = intrinsic(_rarely)


@cache
def _stamp(folder: Path) -> bytes:
    """numba watches only a kernel's own file, and would miss an upgrade of what it inlines."""
    sources = [path.read_bytes() for path in [Path(__file__), *sorted(folder.glob("*.py"))]]
    return hashlib.sha256(b"".join([numba.__version__.encode(), *sources])).digest()


class _CheckedFiles:
    """A file for each signature, under a checksum: damaged machine code would abort Python."""

    def __init__(self, stem: Path, stamp: bytes) -> None:
        self.stem = stem
        self.stamp = stamp

    def load(self, key: tuple[object, ...]) -> object:
        content = self._path(key).read_bytes()
        checksum, payload = content[:32], content[32:]
        return pickle.loads(payload) if checksum == self._checksum(payload) else None

    def save(self, key: tuple[object, ...], code: object) -> None:
        payload = serialize.dumps(code)
        draft = Path(f"{self.stem}.{uuid.uuid4().hex}.tmp")
        try:
            draft.write_bytes(self._checksum(payload) + payload)
            draft.replace(self._path(key))
        finally:
            draft.unlink(missing_ok=True)

    def _checksum(self, payload: bytes) -> bytes:
        return hashlib.sha256(self.stamp + payload).digest()

    def _path(self, key: tuple[object, ...]) -> Path:
        signature_and_processor = repr(key[:2]).encode()
        return Path(f"{self.stem}.{hashlib.sha256(signature_and_processor).hexdigest()[:16]}.nbc")


class _BestEffort(caching.NullCache):  # type: ignore[misc]
    """A cache that cannot be read or written only costs the time to compile."""

    def __init__(self, store: Any) -> None:
        self.store = store

    def load_overload(self, signature: object, context: object) -> object:
        with suppress(OSError):
            return self.store.load_overload(signature, context)
        return None

    def save_overload(self, signature: object, result: object) -> None:
        with suppress(OSError):
            self.store.save_overload(signature, result)
