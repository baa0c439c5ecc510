"""The files in a folder, a pattern, or a zip or tar archive. Nothing is extracted to disk."""

import glob
import io
import itertools
import os
import re
import tarfile
import zipfile
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import IO, TypeVar

from rmab_farm._base import limits
from rmab_farm.errors import InputError
from rmab_farm.files.streams import FilePath, Meter, as_path, at, damaged, decompressed

Result = TypeVar("Result")

ZIP = b"PK\x03\x04"
_OFFICE_PARTS = {"xl/workbook.xml", "[Content_Types].xml", "mimetype"}
# What lies beside the parts of a table: hidden files, marks such as _SUCCESS, notes, checksums.
_BESIDE = re.compile(
    r"(?i)(^|/)(\.[^./]|__MACOSX/|~\$|_(success|committed|started|(common_)?metadata)"
    r"|(readme|licen[cs]e|(md5|sha\d+)sums?)(\.txt|\.rst)?$)|\.(md|pdf|crc|md5|sha\d+)$"
)


def files_at(source: FilePath) -> list[Path]:
    """The files under a folder, or those that fit a pattern, by name. A file is itself."""
    path, is_pattern = as_path(source), set("*?[") & set(str(source))
    if os.path.isdir(path):  # noqa: PTH112  (Path raises on a name that is too long)
        found, problem = _files_under(path), "the folder holds no table"
    elif is_pattern and not os.path.lexists(path):
        found, problem = set(), "no file has this name, or fits it as a pattern"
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
    meter, counter = Meter(limits.TABLE_BYTES), itertools.count(1)  # all members share the limits

    def unpack(place: str, stream: io.BufferedReader, depth: int) -> Iterator[Result]:
        limits.NESTING.check(depth, "too deep")
        if stream.peek().startswith(ZIP):
            data = stream.read(limits.WORKBOOK_BYTES.most + 1)
            limits.WORKBOOK_BYTES.check(len(data), "too large")
            with damaged("zip file or workbook", Exception):
                archive = zipfile.ZipFile(io.BytesIO(data))
            if _OFFICE_PARTS.intersection(archive.namelist()):
                yield from read(place, io.BufferedReader(io.BytesIO(data)))
                return
            members = _zip_members(archive)
        elif stream.peek()[257:263] in (b"ustar\0", b"ustar ") and b"\0" in stream.peek()[:257]:
            members = _tar_members(stream)
        else:
            yield from read(place, stream)
            return
        for name, member in members:
            limits.PARTS.check(next(counter), "too large")
            if member and not _BESIDE.search(name):
                with at(name):
                    if (content := decompressed(member, meter, "archive")).peek():
                        yield from unpack(f"{place}: {name}", content, depth + 1)

    return unpack(place, stream, 0)


def _zip_members(archive: zipfile.ZipFile) -> Iterator[tuple[str, IO[bytes] | None]]:
    for entry in sorted(archive.infolist(), key=lambda entry: entry.filename):
        # Python unpacks other methods in one piece, however large that is.
        if entry.flag_bits & 1 or entry.compress_type > zipfile.ZIP_DEFLATED:
            raise InputError("the zip file has a password, or a rare kind of compression; unzip it")
        with damaged("zip file", Exception):
            yield entry.filename, None if entry.is_dir() else archive.open(entry)


def _tar_members(stream: io.BufferedReader) -> Iterator[tuple[str, IO[bytes] | None]]:
    with damaged("tar file", Exception), tarfile.open(fileobj=stream, mode="r|") as archive:
        for entry in archive:
            if not (entry.isfile() or entry.isdir() or _BESIDE.search(entry.name)):
                raise InputError(f"{entry.name} is a link or a device; unpack the archive")
            yield entry.name, archive.extractfile(entry) if entry.isfile() else None
        # tarfile takes a header that is damaged or missing for the end.
        if archive.fileobj.read(tarfile.BLOCKSIZE) != bytes(tarfile.BLOCKSIZE):
            raise EOFError("it is cut short")
    while stream.read(2**20):  # a compressed file's checksum comes last
        pass
