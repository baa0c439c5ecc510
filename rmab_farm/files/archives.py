"""The files in a folder, a pattern, or a zip or tar archive. Nothing is extracted to disk."""

import glob
import io
import math
import os
import re
import tarfile
import tempfile
import zipfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO, TypeVar, cast

from rmab_farm._base import limits
from rmab_farm.errors import InputError
from rmab_farm.files.streams import ZIP, FilePath, Meter, as_path, at, damaged, decompressed

Result = TypeVar("Result")
# Each member's name, its size, and its content if it is a file.
Members = Iterator[tuple[str, int, IO[bytes] | None]]

_ZIP_ENTRY = b"PK\x01\x02"
_TAR_SIZE = slice(124, 136)  # in a header
_TAR_TYPE = slice(156, 157)
_TAR_END = bytes(tarfile.BLOCKSIZE)  # twice
_EXTENDED_HEADERS = (b"x", b"g", b"L", b"K")
_SMALL_SIZE = re.compile(rb"0*[0-7]{1,5}")  # in octal: under 32 KiB
_MOST_AHEAD = 2**28  # bytes
_MOST_ZIP_IN_MEMORY = 2**26
_OFFICE_PARTS = {"xl/workbook.xml", "[Content_Types].xml", "mimetype"}
# What lies beside the parts of a table: hidden files, marks such as _SUCCESS, notes, checksums.
_BESIDE = re.compile(
    r"(?i)(^|/)(\.[^./]|__MACOSX/|~\$|_(success|committed|started|(common_)?metadata)"
    r"|(readme|licen[cs]e|(md5|sha\d+)sums?)(\.txt|\.rst)?$)|\.(md|pdf|crc|md5|sha\d+)$"
)


def files_at(source: FilePath) -> list[Path]:
    """The files under a folder, or those that fit a pattern, by name. A file is itself."""
    path = as_path(source)
    is_pattern = set("*?[") & set(str(source))
    if os.path.isdir(path):  # noqa: PTH112  (Path raises on a name that is too long)
        found = _files_under(path)
        problem = "the folder holds no table"
    elif is_pattern and not os.path.lexists(path):
        found = set()
        problem = "no file has this name, or fits it as a pattern"
        for each in map(Path, glob.glob(str(path), recursive=True)):  # noqa: PTH207
            if not _BESIDE.search(each.name):
                found |= _files_under(each) if each.is_dir() else {each}
    else:
        return [path]
    if not found:
        raise InputError(f"{path}: {problem}")
    limits.PARTS.check(len(found), str(path))
    return sorted(found)


def _files_under(folder: Path) -> set[Path]:
    files = (each for each in folder.rglob("*") if not each.is_dir())
    return {each for each in files if not _BESIDE.search(each.relative_to(folder).as_posix())}


def read_members(
    place: str,
    stream: io.BufferedReader,
    read: Callable[[str, io.BufferedReader], Iterator[Result]],
) -> Iterator[Result]:
    """What `read` gives for each file in an archive, or for the stream itself if it is none."""
    # All members share the limits, those of archives in the archive too.
    bytes_read = Meter(limits.TABLE_BYTES)
    files_read = Meter(limits.PARTS)

    def unpack(place: str, stream: io.BufferedReader, depth: int) -> Iterator[Result]:
        limits.NESTING.check(depth, "too deep")
        head = stream.peek()
        if head.startswith(ZIP):
            with _zip_copy(stream) as copy:
                with damaged("zip file or workbook", Exception):
                    archive = zipfile.ZipFile(copy)
                if _OFFICE_PARTS.intersection(archive.namelist()):
                    copy.seek(0)
                    yield from read(place, io.BufferedReader(io.BytesIO(copy.read())))
                else:
                    yield from unpack_all(place, _zip_members(archive), depth)
        elif head[257:263] in (b"ustar\0", b"ustar ") and b"\0" in head[:257]:
            yield from unpack_all(place, _tar_members(stream), depth)
        else:
            yield from read(place, stream)

    def unpack_all(place: str, members: Members, depth: int) -> Iterator[Result]:
        for name, size, member in members:
            files_read.add(1)
            if member and not _BESIDE.search(name):
                with at(name):
                    content = decompressed(member, bytes_read, "archive", size)
                    if content.peek():
                        yield from unpack(f"{place}: {name}", content, depth + 1)

    return unpack(place, stream, 0)


@contextmanager
def _zip_copy(stream: io.BufferedReader) -> Iterator[IO[bytes]]:
    """A copy to seek in, as a zip file lists its members at its end. They are counted on the way.

    A large one goes to a temporary file that has no name.
    """
    size = Meter(limits.WORKBOOK_BYTES)
    files = Meter(limits.PARTS)
    with tempfile.SpooledTemporaryFile(_MOST_ZIP_IN_MEMORY) as copy:
        for chunk in iter(lambda: stream.read(2**22), b""):
            size.add(len(chunk))
            files.add(chunk.count(_ZIP_ENTRY))
            copy.write(chunk)
        yield copy


def _zip_members(archive: zipfile.ZipFile) -> Members:
    entries = sorted(archive.infolist(), key=lambda entry: entry.filename)
    tables = (entry for entry in entries if not _BESIDE.search(entry.filename))
    limits.TABLE_BYTES.check(sum(entry.file_size for entry in tables), "too large")
    for entry in entries:
        # Python unpacks other methods in one piece, however large that is.
        if entry.flag_bits & 1 or entry.compress_type > zipfile.ZIP_DEFLATED:
            raise InputError("the zip file has a password, or a rare kind of compression; unzip it")
        with damaged("zip file", Exception):
            yield entry.filename, entry.file_size, None if entry.is_dir() else archive.open(entry)


def _tar_members(stream: io.BufferedReader) -> Members:
    """tarfile reads only the plain headers: it takes minutes over some small extended ones."""
    tar = _TarStream(stream)
    with damaged("tar file", Exception):
        for entry in iter(tar.next_entry, None):
            is_file = entry.isfile() and entry.type != tarfile.GNUTYPE_SPARSE
            if not (is_file or entry.isdir() or _BESIDE.search(entry.name)):
                raise InputError(
                    f"{entry.name} is a link, a device or a sparse file; unpack the archive"
                )
            limits.TABLE_BYTES.check(entry.size, f"{entry.name}: too large")
            yield entry.name, entry.size, cast(IO[bytes], tar) if is_file else None
    while stream.read(2**20):  # a compressed file's checksum comes last
        pass


class _TarStream:
    """A tar archive from front to back. `read` gives the content of the latest entry."""

    def __init__(self, stream: io.BufferedReader) -> None:
        self._stream = stream
        self._ahead = _count_ahead(stream)
        self._unread = 0
        self._padding = 0

    def read(self, size: int) -> bytes:
        size = min(size, self._unread)
        self._unread -= size
        return self._take(size)

    def next_entry(self) -> tarfile.TarInfo | None:
        """The next entry, with what its extended headers say. None at the archive's end."""
        header_bytes = Meter(limits.TAR_HEADER)
        extended: dict[bytes, bytes] = {}
        while True:
            while self.read(2**20):
                pass
            self._take(self._padding)
            block = self._take(tarfile.BLOCKSIZE)
            if block == _TAR_END and self._take(tarfile.BLOCKSIZE) == _TAR_END:
                return None
            entry = tarfile.TarInfo.frombuf(block, "utf-8", "replace")
            if entry.type not in _EXTENDED_HEADERS:
                break
            header_bytes.add(tarfile.BLOCKSIZE + max(entry.size, 0))
            self._begin(entry.size)
            extended |= _extended_fields(entry.type, self.read(entry.size))

        if b"path" in extended:
            entry.name = extended[b"path"].decode(errors="replace")
        if b"GNU.sparse" in extended:
            entry.type = tarfile.GNUTYPE_SPARSE
        entry.size = int(extended.get(b"size", entry.size))
        self._begin(0 if entry.isdir() else entry.size)
        return entry

    def _begin(self, size: int) -> None:
        if size < 0:
            raise ValueError("a size is below zero")
        self._unread = size
        self._padding = -size % tarfile.BLOCKSIZE

    def _take(self, size: int) -> bytes:
        data = self._ahead.read(size)
        data += self._stream.read(size - len(data))
        if len(data) < size:
            raise EOFError("it is cut short")
        return data


def _extended_fields(kind: bytes, content: bytes) -> dict[bytes, bytes]:
    """What an extended header says about the name and the size of the entry after it."""
    if kind == tarfile.GNUTYPE_LONGNAME:
        return {b"path": content.rstrip(b"\0")}
    if kind != tarfile.XHDTYPE or not content:
        return {}
    if not re.match(rb"\d{1,9} [^=]+=", content):
        raise ValueError("an extended header holds no fields")
    return dict(re.findall(rb"(?m)^\d{1,9} (path|size|GNU\.sparse)[=.](.*)", content))


def _count_ahead(stream: io.BufferedReader) -> io.BytesIO:
    """Refuse a tar archive of too many small files before any is parsed, and give what was read.

    It has no list of its members, so their headers are walked as far as memory allows.
    """
    ahead = io.BytesIO()
    files = Meter(limits.PARTS)
    while ahead.tell() < _MOST_AHEAD:
        header = stream.read(tarfile.BLOCKSIZE)
        ahead.write(header)
        digits = header[_TAR_SIZE].strip(b"\0 ")
        if not _SMALL_SIZE.fullmatch(digits):
            break
        blocks = math.ceil(int(digits, 8) / tarfile.BLOCKSIZE)
        ahead.write(stream.read(blocks * tarfile.BLOCKSIZE))
        if header[_TAR_TYPE] not in _EXTENDED_HEADERS:
            files.add(1)
    ahead.seek(0)
    return ahead
