"""Where a trace may come from: archives, folders, patterns, frames and open streams."""

import bz2
import gzip
import io
import lzma
import tarfile
import zipfile

import numpy as np
import pytest
from support import ROOT

import rmab_farm as rf
from rmab_farm._base import limits
from rmab_farm.files.traces import read_trace

CASES = ROOT / "tests/data/cases/inputs"
FLEET = rf.example("fleet")


def zipped(**files):
    with zipfile.ZipFile(buffer := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in files.items():
            archive.writestr(name, content)
    return buffer.getvalue()


def tarred(**files):
    with tarfile.open(fileobj=(buffer := io.BytesIO()), mode="w") as archive:
        for name, content in files.items():
            entry = tarfile.TarInfo(name)
            entry.size = len(content)
            archive.addfile(entry, io.BytesIO(content))
    return buffer.getvalue()


@pytest.mark.parametrize("pack", [zipped, tarred, lambda **files: lzma.compress(tarred(**files))])
def test_archives_of_parts(pack, write, tmp_path, monkeypatch):
    files = {
        "logs/b.csv.bz2": bz2.compress(b"time\n9\n20\n"),
        "../a.jsonl": b'{"time": 0}\n{"time": 5}\n',
        "logs/none.csv": b"time\n",
        "logs/_SUCCESS": b"",
        "README.txt": b"About these files",
        "__MACOSX/._a": b"\0\5",
    }
    monkeypatch.chdir(tmp_path)
    path = write(pack(**files), "packed")
    assert read_trace(path).times.tolist() == [0, 5, 9, 20]
    assert (list(tmp_path.iterdir()), list(tmp_path.parent.glob("a.jsonl"))) == ([path], [])
    with pytest.raises(rf.InputError, match=r"packed: c\.csv: row 3, column 'time': 'x'"):
        read_trace(write(pack(**files, **{"c.csv": b"time\n1\nx"}), "packed"))
    monkeypatch.setattr(limits, "TABLE_BYTES", limits.Limit("bytes", 30_000))
    bombs = dict.fromkeys("abcd", gzip.compress(b"time\n" + b"1\n" * 5000))
    with pytest.raises(rf.LimitError, match="bytes"):
        read_trace(write(pack(**bombs), "packed"))


@pytest.mark.parametrize("pack", [zipped, tarred])
def test_archives_in_archives(pack, write):
    inner = {"a.zip": zipped(a=b"time\n0\n5"), "b.tgz": gzip.compress(tarred(b=b"time\n9"))}
    assert read_trace(write(pack(**inner))).times.tolist() == [0, 5, 9]
    content = b"time\n0"
    for _ in range(limits.NESTING.most + 1):
        content = pack(a=content)
    with pytest.raises(rf.LimitError, match="levels of nesting"):
        read_trace(write(content))


def test_a_pattern_takes_the_folders_that_fit_it(write, tmp_path):
    (tmp_path / "monday").mkdir()
    write("time\n0\n4", "monday/a.csv")
    write("time\n9", "tuesday.csv")
    for pattern in ("*day*", "**"):
        assert read_trace(tmp_path / pattern).times.tolist() == [0, 4, 9]


def test_containers_that_are_cut_short_are_refused(write):
    whole = tarred(a=b"time\n1\n", b=b"time\n2\n")
    cut = [whole[:1024], whole[:1100], gzip.compress(whole)[:-4]]
    cut += [
        (CASES / f"plain.{end}").read_bytes()[:-5]
        for end in ("csv.bz2", "csv.xz", "csv.zst", "zip")
    ]
    for content in cut:
        with pytest.raises(rf.InputError, match="damaged"):
            read_trace(write(content))


def test_a_folder_with_empty_parts_and_notes(write, tmp_path):
    for name, text in {"a": "time\n0\n4", "b": "time\n", "c": "", ".x": "?", "README": "?"}.items():
        write(text, name)
    assert read_trace(tmp_path).times.tolist() == [0, 4]
    write(gzip.compress(b"time\n0\n4"), "a.gz")
    with pytest.warns(rf.FarmWarning, match="more than once"):
        read_trace(tmp_path)


def test_pandas_frames():
    pd = pytest.importorskip("pandas")
    moments = pd.to_datetime(["2026-03-29 01:59", "2026-03-29 03:01"]).tz_localize("Europe/Paris")
    columns = {
        "job": pd.Categorical(["batch", "web"]),
        "size": pd.to_timedelta([1.5, 90], "s"),
        "note": [1, "mixed"],
    }
    frame = pd.DataFrame(columns, moments)
    for source in (frame, frame.rename_axis("timestamp"), frame.reset_index(names="time")):
        trace = read_trace(source)
        assert (trace.times.tolist(), trace.sizes.tolist()) == ([0, 120], [1.5, 90])
        assert trace.job_indices(FLEET).tolist() == [2, 0]
    assert read_trace(pd.DataFrame([["a", 3], ["b", 7]]), time_column=1).times.tolist() == [0, 4]


def test_open_streams(write):
    path = write("time,job\n1,wéb\n3,wéb\n".encode("cp1252"))
    farm = rf.Farm(FLEET.groups, [rf.JobType("wéb", 1)])
    with path.open(encoding="cp1252") as text:
        assert read_trace(text).job_indices(farm).tolist() == [0, 0]
        assert not text.closed
    with pytest.raises(rf.InputError, match="closed"):
        read_trace(text)
    assert len(read_trace(io.BytesIO((CASES / "plain.tar.gz").read_bytes()))) == 5


@pytest.mark.parametrize("source", [7, None, b"time\n1", {"time": [1]}, [1.5], np.arange(3)])
def test_a_wrong_type_is_named(source):
    with pytest.raises(rf.InputError, match="`source` must be a path, an open file, or a"):
        read_trace(source)


@pytest.mark.parametrize("pack", [zipped, tarred])
def test_too_many_files_are_refused_before_one_is_read(pack, write, monkeypatch):
    monkeypatch.setattr(limits, "PARTS", limits.Limit("files", 5))
    assert len(read_trace(write(pack(**dict.fromkeys("abcdé", b"time\n1"))))) == 5
    with pytest.raises(rf.LimitError, match="6 files"):
        read_trace(write(pack(**dict.fromkeys("abcdef", b"time\nnever"))))


@pytest.mark.parametrize("kind", [tarfile.PAX_FORMAT, tarfile.GNU_FORMAT])
@pytest.mark.parametrize("before", [b"", b"time\n" + b"1\n" * 50_000], ids=len)
def test_a_huge_header_in_a_tar_is_refused_unread(write, kind, before):
    def archive(name):
        buffer = io.BytesIO()
        with tarfile.open(fileobj=buffer, mode="w", format=kind) as tar:
            for each, content in [("first", before)] * bool(before) + [(name, b"time\n2")]:
                entry = tarfile.TarInfo(each)
                entry.size = len(content)
                tar.addfile(entry, io.BytesIO(content))
        return buffer.getvalue()

    assert len(read_trace(write(archive("x" * 5000)))) == max(before.count(b"\n"), 1)
    # Were the header read to its end, the archive would be found to be cut short.
    with pytest.raises(rf.LimitError, match="header"):
        read_trace(write(archive("x" * 10**6)[: 10**6 // 2]))


@pytest.mark.parametrize("pack", [zipped, tarred])
def test_a_member_that_states_too_large_a_size_is_refused_unread(pack, write, monkeypatch):
    monkeypatch.setattr(limits, "TABLE_BYTES", limits.Limit("bytes", 10**6))
    with pytest.raises(rf.LimitError, match="2,000,000 bytes"):
        read_trace(write(gzip.compress(pack(a=b"\0" * 2 * 10**6))))
