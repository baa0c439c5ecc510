"""From a path to text: decompression, size limits, encodings and line ends, for every reader."""

from __future__ import annotations

import codecs
import importlib
import io
import os
import re
import reprlib
import sys
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import IO, Any, TypeGuard

from rmab_farm._base import limits
from rmab_farm.errors import FarmWarning, InputError

FilePath = str | os.PathLike[str]
Stream = IO[str] | IO[bytes]

ZIP = b"PK\x03\x04"
_COMPRESSED = {
    "gzip": rb"\x1f\x8b",
    "bzip2": rb"BZh[1-9](1AY&SY|\x17rE8P)",
    "xz": rb"\xfd7zXZ\0",
    "zstd": rb"\x28\xb5\x2f\xfd|[\x50-\x5f]\x2a\x4d\x18",
}
_ZSTD = "compression.zstd" if sys.version_info >= (3, 14) else "backports.zstd"
_MODULES = {"bzip2": "bz2", "xz": "lzma", "zstd": _ZSTD}
_MARKS = {  # UTF-32's mark begins with UTF-16's, so it comes first
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}
_STRAY_BYTE = re.compile("[\udc80-\udcff]")


def as_path(path: object) -> Path:
    """`path` as a Path, if it is one."""
    if not isinstance(path, str | os.PathLike) or not str(path) or "\0" in str(path):
        raise InputError(f"expected the path of a file, not {reprlib.repr(path)}")
    return Path(path)


def name_parts(path: Path) -> tuple[str, str]:
    """A file's stem and its suffix in lower case, looking through ".gz" and the like."""
    plain = Path(path.stem) if path.suffix.lower() in (".gz", ".bz2", ".xz", ".zst") else path
    return plain.stem, plain.suffix.lower()


def first_line(error: BaseException) -> str:
    """The gist of another library's error."""
    return str(error).partition("\n")[0][:200]


@contextmanager
def damaged(kind: str, *errors: type[Exception]) -> Iterator[None]:
    """Turn another library's `errors` into an InputError about a damaged file."""
    try:
        yield
    except BaseException as error:
        # A Rust library's panic is no Exception, and its class cannot be imported.
        theirs = isinstance(error, errors) or type(error).__name__ == "PanicException"
        if not theirs or isinstance(error, InputError | MemoryError):
            raise
        raise InputError(f"the {kind} is damaged ({first_line(error)}); save it again") from None


@contextmanager
def at(place: object) -> Iterator[None]:
    """Put `place` in front of the message of any InputError."""
    try:
        yield
    except InputError as error:
        raise type(error)(f"{place}: {error}") from None


def is_stream(source: object) -> TypeGuard[Stream]:
    """Whether `source` is an open file, or something like one."""
    return callable(getattr(source, "read", None)) and not isinstance(source, os.PathLike)


def place_of(source: FilePath | Stream) -> str:
    """How messages name a file or a stream."""
    return "the stream" if is_stream(source) else str(as_path(source))


@contextmanager
def opened(source: FilePath | Stream, limit: limits.Limit) -> Iterator[io.BufferedReader]:
    """A file's bytes, decompressed. Whatever goes wrong is an InputError that names the file."""
    with at(place_of(source)):
        try:
            if is_stream(source):
                if getattr(source, "closed", False):
                    raise InputError("it is closed; read it while it is open")
                yield decompressed(source, Meter(limit), "stream")
                return
            with as_path(source).open("rb") as file:
                yield decompressed(file, Meter(limit), "file", os.fstat(file.fileno()).st_size)
        except OSError as error:
            raise InputError(f"cannot be read: {error.strerror or error}") from None


@dataclass
class Meter:
    """Counts up to a limit, since a pipe or a compressed file does not tell what it holds."""

    limit: limits.Limit
    total: int = 0

    def add(self, amount: int) -> None:
        self.total += amount
        self.limit.check(self.total, "too large")


def decompressed(source: Stream, meter: Meter, kind: str, size: int = 0) -> io.BufferedReader:
    """The bytes of a stream, decompressed if they begin as a compressed file does.

    Where the stream's `size` is known, one that is too large is refused unread.
    """
    meter.limit.check(size, "too large")
    raw = _Metered(source, meter, kind)
    stream: io.BufferedReader = io.BufferedReader(raw, 2**16)
    if stream.peek().startswith(ZIP):
        limits.WORKBOOK_BYTES.check(size, "too large")
    for name, magic in _COMPRESSED.items():
        if re.match(magic, stream.peek(), re.DOTALL):
            raw.meter = Meter(meter.limit)  # the packed bytes count apart from what they hold
            unpacking = importlib.import_module(_MODULES.get(name, name)).open(stream)
            return io.BufferedReader(_Metered(unpacking, meter, f"{name} file"), 2**16)
    return stream


class _Metered(io.RawIOBase):
    """Any stream as bytes that count on a meter. Text becomes UTF-8, and is marked as such."""

    def __init__(self, source: Stream, meter: Meter, kind: str) -> None:
        self.meter = meter
        self._source = source
        self._kind = kind
        self._left = b""
        self._encode = codecs.getincrementalencoder("utf-8-sig")("surrogateescape").encode

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        with damaged(self._kind, Exception):
            if isinstance(self._source, io.BufferedIOBase):
                count = self._source.readinto(buffer)
            else:
                data = self._left or self._source.read(len(buffer))
                data = self._encode(data) if isinstance(data, str) else data
                count = min(len(data), len(buffer))
                buffer[:count] = data[:count]
                self._left = data[count:]
        self.meter.add(count)
        return count


class Text:
    """A stream as text with "\\n" line ends.

    A byte-order mark decides the encoding, and after it `encoding`. Failing both, the text is
    UTF-8, and bytes that are not are read as Windows-1252: real exports mix the two. `guessed`
    collects the characters that came from such bytes.
    """

    def __init__(self, stream: io.BufferedReader, encoding: str | None) -> None:
        head = stream.peek()[:1000]
        marked = next((name for mark, name in _MARKS.items() if head.startswith(mark)), None)
        self._encoding = marked or encoding or _unmarked_utf16(head) or "utf-8"
        errors = "surrogateescape" if self._encoding == "utf-8" and not encoding else "strict"
        self._text = io.TextIOWrapper(stream, self._encoding, errors)
        self.guessed: set[str] = set()

    def read(self, size: int = -1) -> str:
        """All the rest, or whole lines of about `size` characters."""
        try:
            text = self._text.read(size)
            rest = self._text.readline(limits.LINE.most + 1)
        except UnicodeError as error:
            raise InputError(
                f"the text is not {self._encoding} ({error}); "
                "save it as UTF-8, or name the right `encoding`"
            ) from None
        limits.LINE.check(len(rest), "too long")
        text += rest
        if "\0" in text:
            raise InputError("this is not a text file, or it is damaged: it holds zero bytes")
        if not text.isascii():
            text = _STRAY_BYTE.sub(self._guess, text).replace("\ufeff", "")
        return text.removesuffix("\x1a")  # DOS's end of file

    def _guess(self, stray: re.Match[str]) -> str:
        letter = bytes([ord(stray[0]) - 0xDC00]).decode("cp1252", "replace")
        self.guessed.add(letter)
        return letter


def warn(place: object, doubt: str) -> None:
    """Warn that a file may not mean what it was read as."""
    warnings.warn(f"{place}: {doubt}", FarmWarning, stacklevel=3)


def warn_if_guessed(place: object, names: Iterable[str], guessed: Iterable[str]) -> None:
    """Warn if a name that will be used rests on a guessed code page."""
    letters = set(guessed)
    name = next(filter(letters.intersection, names), None) if letters else None
    if name:
        warnings.warn(
            f"{place} is not UTF-8, and was read as Windows-1252, which gives the name {name!r}; "
            "if that is wrong, name the code page with `encoding`",
            FarmWarning,
            stacklevel=2,
        )


def _unmarked_utf16(head: bytes) -> str | None:
    even = head[::2].count(0)
    odd = head[1::2].count(0)
    if abs(even - odd) <= len(head) / 5:
        return None
    return "utf-16-be" if even > odd else "utf-16-le"


def is_path(word: object) -> bool:
    """Whether a word names a file that exists, or is spelt like a path."""
    if not isinstance(word, str):
        return isinstance(word, os.PathLike)
    # os.path, unlike Path, takes a name that is too long as one that does not exist.
    is_file = os.path.exists(word) and not os.path.isdir(word)  # noqa: PTH110, PTH112
    return is_file or bool(set(word) & set("./\\"))
