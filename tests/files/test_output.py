import os

import polars as pl
import pytest

import rmab_farm as rf
from rmab_farm.files.output import check_output, write_atomically, write_table


def test_a_failed_write_leaves_the_old_file_and_no_other(write, monkeypatch):
    def full_disk(_):
        raise OSError(28, "No space left on device")

    path = write("old")
    monkeypatch.setattr(os, "fsync", full_disk)
    with pytest.raises(rf.InputError, match="No space left"):
        write_atomically(path, "new")
    assert path.read_text() == "old"
    assert list(path.parent.iterdir()) == [path]


def test_an_input_is_recognised_through_a_link(write, tmp_path):
    source = write("x")
    (link := tmp_path / "link.csv").symlink_to(source)
    check_output(tmp_path / "other.csv", [source])
    with pytest.raises(rf.InputError, match="overwrite the input"):
        check_output(link, [source])


def test_csv_cells_never_become_formulas(tmp_path):
    frame = pl.DataFrame({"=name": ["=1+1", "@a", "a=b"], "n": [-1, 2, 3], "list": [[1, 2]] * 3})
    write_table(frame, path := tmp_path / "out.csv")
    assert path.read_text() == "'=name,n,list\n'=1+1,-1,1; 2\n'@a,2,1; 2\na=b,3,1; 2\n"
    write_table(frame, path := tmp_path / "out.parquet")
    assert pl.read_parquet(path).equals(frame)


def test_an_output_is_checked_before_the_work(write, tmp_path):
    source = write("x")
    check_output(tmp_path / "new.csv", [source, "fleet"])
    bad = {source: "overwrite", tmp_path: "a folder", tmp_path / "no" / "a.csv": "does not exist"}
    for output, message in bad.items():
        with pytest.raises(rf.InputError, match=message):
            check_output(output, [source])
