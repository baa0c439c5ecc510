import gzip
import io
import zipfile

import polars as pl
import pytest

import rmab_farm as rf
from rmab_farm._base import limits
from rmab_farm.files.farms import groups_toml
from rmab_farm.files.tables.options import TableOptions

FARM = rf.Farm(
    [
        rf.ServerGroup("old", 1200, 1.5, 200, 50.25, 2),
        rf.ServerGroup("new", 12, [2, 3.5, 4], [120, 150, 1210], 40, 3),
    ],
    [rf.JobType("web", 6000), rf.JobType("batch", 2.5, ["new"])],
)
HEADER = "name,servers,service_rate,busy_power,idle_power,buffer\n"
GROUPS = HEADER + "old,1200,1.5,200,50.25,2\nnew,12,2; 3.5; 4,120; 150; 1210,40,3\n"
JOBS = "name,arrival_rate,groups\nweb,6000,\nbatch,2.5,new\n"
GROUP_ROWS = [
    HEADER.strip().split(","),
    ["old", 1200, 1.5, 200, 50.25, 2],
    ["new", 12, "2; 3.5; 4", "120; 150; 1210", 40, 3],
]
JOB_ROWS = [["name", "arrival_rate", "groups"], ["web", 6000], ["batch", 2.5, "new"]]

SAVED = {
    "clean": GROUPS,
    "bom": GROUPS.encode("utf-8-sig"),
    "utf-16 with tabs": GROUPS.replace(",", "\t").replace("\n", "\r\n").encode("utf-16"),
    "old mac": GROUPS.replace("\n", "\r"),
    "gzip": gzip.compress(GROUPS.encode()),
    "title and gaps": "Our servers, 2026\n\n,,,\n" + GROUPS.replace("\n", "\n,,,,,\n\n"),
    "spaces": GROUPS.replace(",", " , "),
    "separator at the end": GROUPS.replace("\n", ",\n"),
    "headings": GROUPS.replace(
        HEADER, " Name,SERVERS,Service Rate (1/s),Busy power (W),Idle-Power [watts],Buffer\n"
    ),
    "extra columns": "rack,"
    + GROUPS.replace("\nold", '\n19" wide,old').replace("\nnew", '\n"two\nlines, one cell",new'),
    "counts with a point": GROUPS.replace("new,12,", "new,12.0,"),
    "thousands": GROUPS.replace("1200", '"1,200"').replace("1210", "1 210"),
    "decimal commas": "sep=;\n"
    + HEADER.replace(",", ";")
    + 'old;1.200;1,5;200;50,25;2\nnew;12;"2; 3,5; 4";120 | 150 | 1.210;40;3\n',
    "lists": HEADER + 'old,1200,[1.5],200,50.25,2\nnew,12,"[2, 3.5, 4]",120 150 1210,40,3\n',
}


@pytest.fixture
def load(write):
    def load(groups=GROUPS, jobs=JOBS, **options):
        paths = write(groups, "groups.csv"), write(jobs, "jobs.csv")
        return rf.load(*paths, table=TableOptions(**options))

    return load


@pytest.mark.parametrize("form", SAVED)
def test_a_table_as_people_save_it(load, form):
    assert load(SAVED[form]) == FARM


def test_frames_parquet_and_json_lines(tmp_path):
    groups = pl.DataFrame(GROUP_ROWS[1:], GROUP_ROWS[0], orient="row", strict=False).with_columns(
        pl.col("name").cast(pl.Categorical),
        service_rate=pl.Series([[1.5], [2.0, 3.5, 4.0]]),
    )
    jobs = pl.DataFrame(
        {"name": ["web", "batch"], "arrival_rate": [6e3, 2.5], "groups": [None, ["new"]]}
    )
    assert rf.load(groups, jobs) == FARM
    for suffix, save in (
        ("parquet", pl.DataFrame.write_parquet),
        ("jsonl", pl.DataFrame.write_ndjson),
    ):
        save(groups, tmp_path / f"groups.{suffix}")
        save(jobs, tmp_path / f"jobs.{suffix}")
        assert rf.load(tmp_path / f"groups.{suffix}", tmp_path / f"jobs.{suffix}") == FARM


def test_one_workbook_holds_both_tables(workbook):
    path = workbook(Notes=[["Hello"]], Jobs=JOB_ROWS, Servers=[["Inventory"], [], *GROUP_ROWS])
    assert rf.load(path) == rf.load(path, path) == FARM


def test_workbook_numbers_keep_their_digits(workbook):
    rows = [GROUP_ROWS[0], [7, 1, 1.234567890123e-12, 1.234, 0, 1]]
    farm = rf.load(workbook(A=rows, B=[JOB_ROWS[0], [0, 1, 7]]), table=TableOptions(decimal=","))
    assert farm.groups == (rf.ServerGroup("7", 1, 1.234567890123e-12, 1.234, 0, 1),)
    assert farm.jobs == (rf.JobType("0", 1, ["7"]),)


def test_two_fitting_sheets_need_a_choice(workbook):
    path = workbook(Now=GROUP_ROWS, Plan=[GROUP_ROWS[0], GROUP_ROWS[2]], Jobs=JOB_ROWS)
    with pytest.raises(rf.InputError, match=r"'Now', 'Plan'.*`sheet`"):
        rf.load(path)
    assert rf.load(path, table=TableOptions(sheet="Plan")).groups == FARM.groups[1:]
    with pytest.raises(rf.InputError, match="did you mean 'Plan'"):
        rf.load(path, table=TableOptions(sheet="Plann"))


def test_an_error_in_a_workbook_is_not_an_empty_cell(workbook, write):
    path = workbook(Servers=GROUP_ROWS, Jobs=[JOB_ROWS[0], ["web", 1, "=NA()"]])
    with zipfile.ZipFile(path) as old, zipfile.ZipFile(changed := io.BytesIO(), "w") as new:
        for name in old.namelist():
            cell = b"><f>NA()</f><v>0</v>", b' t="e"><f>NA()</f><v>#N/A</v>'
            new.writestr(name, old.read(name).replace(*cell))
    with pytest.raises(rf.InputError, match=r"sheet 'Jobs': row 2, column 'groups': '#N/A'"):
        rf.load(write(changed.getvalue(), "book.xlsx"))


def test_a_far_cell_is_refused_before_the_sheet_is_loaded(workbook):
    path = workbook(Servers=GROUP_ROWS + [[]] * 10**4 + [[None] * 10**4 + ["x"]])
    with pytest.raises(rf.LimitError, match="far cells"):
        rf.load(path)


@pytest.mark.parametrize(
    "cell", ["old; new", '"old, new"', "old|new", "new old", "\"['old', 'new']\"", '"old\nnew"']
)
def test_lists_of_groups(load, cell):
    assert load(jobs=JOBS.replace("6000,", f"6000,{cell}")) == FARM


def test_a_group_name_may_hold_a_comma(load):
    farm = load(
        GROUPS.replace("new", '"a, b"'), 'name,arrival_rate,groups\nj,1,"a, b; old"\nk,1,"a, b"'
    )
    assert [job.groups for job in farm.jobs] == [("old", "a, b"), ("a, b",)]


@pytest.mark.parametrize(("decimal", "rate"), [(".", 1234), (",", 1.234)])
def test_an_ambiguous_number_is_settled_by_the_option(load, decimal, rate):
    groups, jobs = HEADER + 'a,1,"1,234",2,1,1\n', "name,arrival_rate\nj,1\n"
    with pytest.raises(rf.InputError, match=r"row 2, column 'service_rate': '1,234'.*`decimal`"):
        load(groups, jobs)
    assert load(groups, jobs, decimal=decimal).groups[0].service_rate == rate


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("1.5", '"1,5"', "row 2.*'1,5'.*keep to one"),
        ("1.5", "1,5", "row 2: '2' lies past the last"),
        ("1200", "12.5", "row 2: group 'old': servers.*12.5"),
        (",200,", ",200 W,", "row 2, column 'busy_power': '200 W'"),
        (",40,", ",,", "row 3, column 'idle_power': the empty cell"),
        ("2; 3.5", "2;; 3.5", "row 3, column 'service_rate'"),
        ("120; 150; 1210", '"120,150,210"', "row 3.*one number or a list"),
        ("new", "old", "row 3, column 'name': 'old' is a duplicate"),
        ("buffer", "bufer", "no column 'buffer'.*is it 'bufer'"),
        ("buffer", "buffer,Servers", "columns 2 and 7"),
        ("busy_power,idle_power", "busy_power (kW),idle_power (W)", "different units"),
        ("2\nnew,12", '"2\n"\nnew,x', "row 3, column 'servers'"),
        ("old", '"old', "row 2: a quotation mark is never closed"),
    ],
)
def test_bad_groups_are_named(load, old, new, message):
    with pytest.raises(rf.InputError, match=f"groups.csv: .*{message}"):
        load(GROUPS.replace(old, new))


@pytest.mark.parametrize(
    ("jobs", "message"),
    [
        (JOBS.replace(",new", ",neww"), "row 3.*'neww'.*did you mean 'new'"),
        (JOBS.replace(",new", ",;"), "row 3.*nowhere to go"),
        (JOBS + "Total,6002.5,\n", "row 4.*totals"),
        (JOBS.replace("groups", "grups"), "'grups' but none named 'groups'"),
        ("name,arrival_rate,old,new\nweb,1,x,\n", "'old' but none named 'groups'"),
        ("name,arrival_rate,groups,\nweb,1,old,new\n", "row 2.*put a list in one cell"),
        ('name,arrival_rate,note\na,1,"x\nb,2,y\nc,3,z"\n', "row 2: a quotation mark opens"),
    ],
)
def test_jobs_are_never_misread(load, jobs, message):
    with pytest.raises(rf.InputError, match=f"jobs.csv: .*{message}"):
        load(jobs=jobs)


def test_rates_in_different_units_are_refused(load):
    with pytest.raises(rf.InputError, match="different units"):
        load(GROUPS.replace("_rate", " rate (jobs/s)"), JOBS.replace("_rate", " rate (per hour)"))


def test_groups_need_jobs(write):
    with pytest.raises(rf.InputError, match="`jobs`"):
        rf.load(write(GROUPS))


def test_code_pages(load):
    groups, jobs = (text.replace("new", "новый").encode("cp1251") for text in (GROUPS, JOBS))
    assert load(groups, jobs, encoding="cp1251").groups[1].name == "новый"
    with pytest.warns(rf.FarmWarning, match="Windows-1252.*'café'"):
        assert load(GROUPS.replace("old", "café").encode("cp1252")).groups[0].name == "café"


def test_too_many_groups(load, monkeypatch):
    monkeypatch.setattr(limits, "GROUPS", limits.Limit("groups", 1))
    with pytest.raises(rf.LimitError, match=r"groups\.csv: too large: 2 groups"):
        load()


@pytest.mark.parametrize("heading", ["Runs on", "Servers", "Gruops"])
def test_allowed_groups_under_another_heading_are_refused(load, heading):
    with pytest.raises(rf.InputError, match=f"column '{heading}' but none named 'groups'"):
        load(jobs=JOBS.replace("groups", heading))


def test_other_columns_do_not_stand_in_for_the_groups(load):
    farm = load(jobs="name,arrival_rate,owner\nweb,6000,sales\nbatch,2.5,\n")
    assert farm.jobs[1].groups == ("old", "new")


@pytest.mark.parametrize(
    ("service", "arrival"), [("rps", "rpm"), ("jobs/s", "k jobs/s"), ("1/s", "1000/s")]
)
def test_more_rates_in_different_units_are_refused(load, service, arrival):
    groups = GROUPS.replace("_rate", f" rate ({service})")
    with pytest.raises(rf.InputError, match="different units"):
        load(groups, JOBS.replace("_rate", f" rate ({arrival})"))
    assert load(groups, JOBS.replace("_rate", " rate (requests per second)")) == FARM


@pytest.mark.parametrize(
    ("busy", "idle"), [("W", "kW"), ("W", "A"), ("kWh/day", "Wh/day"), ("hp", "A")]
)
def test_power_in_different_units_is_refused(load, busy, idle):
    groups = GROUPS.replace("busy_power", f"busy power ({busy})")
    with pytest.raises(rf.InputError, match="different units"):
        load(groups.replace("idle_power", f"idle power ({idle})"))
    assert load(groups.replace("idle_power", f"idle power ({busy})")) == FARM


def test_an_unusual_unit_on_one_side_is_questioned(load):
    with pytest.warns(rf.FarmWarning, match="taken to be in the same unit"):
        load(jobs=JOBS.replace("_rate", " rate (per hour)"))
    with pytest.raises(rf.InputError, match="holds shares"):
        load(GROUPS.replace("idle_power", "Idle power (%)"))


def test_a_row_that_sums_the_others_is_refused(load):
    with pytest.raises(rf.InputError, match="'All servers' looks like a row of totals"):
        load(GROUPS + "All servers,1212,1,1,1,1\n")
    with pytest.raises(rf.InputError, match="'Total jobs' looks like a row of totals"):
        load(jobs=JOBS + "Total jobs,6002.5,\n")
    assert len(load(jobs=JOBS + "All else,7,\n").jobs) == 3


def test_cells_that_only_read_as_empty_do_not_allow_every_group(workbook, tmp_path):
    source = workbook(servers=GROUP_ROWS, jobs=[JOB_ROWS[0], ["web", 6000, "new"], ["batch", 2.5]])

    def edited(old, new):
        with zipfile.ZipFile(source) as parts, zipfile.ZipFile(tmp_path / "e.xlsx", "w") as book:
            for name in parts.namelist():
                part = parts.read(name)
                book.writestr(name, part.replace(old, new) if "sheet2" in name else part)
        return tmp_path / "e.xlsx"

    end = b"</sheetData>"
    with pytest.raises(rf.InputError, match=r"row 3.*merged cells"):
        rf.load(edited(end, end + b'<mergeCells><mergeCell ref="C2:C3"/></mergeCells>'))
    with pytest.raises(rf.InputError, match=r"row 3.*formula not computed"):
        rf.load(edited(b"</row>" + end, b'<c r="C3"><f>C2</f><v/></c></row>' + end))


def test_a_file_of_groups_takes_a_table_of_jobs(write):
    groups = write(groups_toml(FARM.groups), "farm.toml")
    assert rf.load(groups, write(JOBS, "jobs.csv")) == FARM
    with pytest.raises(rf.InputError, match="name a table with `jobs`"):
        rf.load(groups)
