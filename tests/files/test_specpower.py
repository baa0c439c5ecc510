import tomllib

import pytest
from support import ROOT, command, real_data

import rmab_farm as rf
from rmab_farm.files.specpower import read_specpower

EXPORT = "specpower/power_ssj2008-results-20230518-025251.csv.gz"
LOADS = range(100, 0, -10)
WEB_TABLE = """\
System Enclosure (if applicable),Nodes,ssj_ops @ 100%,avg. watts @ 100%,avg. watts @ active idle
One,1,"1,200,000",200,50.5
Two,1,900 000,"1,100",60
Bad,1,NC,NC,NC
"""


def export_row(name, nodes=1, result=5000, idle=40):
    """An invented result, in which a node does 10,000 ssj_ops for each percent of load."""
    ops = [nodes * 10_000 * load for load in LOADS]
    watts = [nodes * (50 + load**2 / 100) for load in LOADS]
    return ",".join(map(str, ["Acme", name, nodes, result, *ops, *watts, nodes * idle]))


@pytest.fixture
def results(write):
    levels = [
        f'"{kind} @ {n}% of target load\t"' for kind in ("ssj_ops", "Average watts") for n in LOADS
    ]
    header = [
        "Hardware Vendor",
        "System",
        "Nodes",
        "Result",
        *levels,
        "Average watts @ active idle",
    ]
    rows = [
        ",".join([*header, "Disclosures"]),
        export_row("Box 1"),
        export_row("Box 10", nodes=4),
        export_row("Twin"),
        export_row("Twin", idle=30),
        export_row("Box", result=0),
        export_row("Hot", idle=151),
        export_row("Half", nodes=0.5),
    ]
    return read_specpower(write("\r\n".join(rows)))


def test_metrics_are_per_node(results):
    figures = results.systems.select("row", "nodes", "peak_ops", "busy_power", "idle_power")
    assert figures.rows()[:2] == [(2, 1, 1e6, 150, 40), (3, 4, 1e6, 150, 40)]


def test_unusable_rows_are_skipped_with_a_reason(results):
    assert results.skipped.select("row", "reason").rows() == [
        (6, "non-compliant result"),
        (7, "idle power 151.0 is above busy power 150.0"),
        (8, "'0.5' is not valid under 'Nodes'"),
    ]


def test_groups(results):
    two_mode = results.group("box 1", 7, ops_per_job=1e5, buffer=4)
    assert two_mode == rf.ServerGroup("Box 1", 7, 10, 150, 40, 4)
    curve = results.group("acme 10", 7, ops_per_job=1e5, curves=True, buffer=4, name="b")
    assert curve == rf.ServerGroup("b", 7, [2.5, 5, 7.5, 10], [56.5, 75, 106.5, 150], 40, 4)


def test_choosing(results):
    assert results.search("ACME box")["row"].to_list() == [2, 3]
    with pytest.raises(rf.InputError, match=r"(?s)2 results; pick one by its row.*row 4:.*row 5:"):
        results.group("Twin", 1, ops_per_job=1)
    assert {results.group(row, 1, ops_per_job=1).idle_power for row in (5, "row 5")} == {30}
    for choice, message in (("Box", "row 6 was skipped"), ("Nil", "no result"), ("5", "'row 12'")):
        with pytest.raises(rf.InputError, match=message):
            results.group(choice, 1, ops_per_job=1)


def test_a_copy_of_the_web_table_has_no_curves(write):
    results = read_specpower(write(WEB_TABLE))
    assert results.systems.select("peak_ops", "busy_power").rows() == [(1.2e6, 200), (9e5, 1100)]
    assert results.skipped.rows() == [(4, "non-compliant result", "Bad")]
    with pytest.raises(rf.InputError, match=r"row 2: .*no curve"):
        results.group("One", 1, ops_per_job=1, curves=True)


def test_missing_columns(write):
    with pytest.raises(rf.InputError, match=r"no column 'ssj_ops @ 100%'.*headings needed"):
        read_specpower(write(WEB_TABLE.replace("ssj_ops", "speed")))
    with pytest.warns(rf.FarmWarning, match="no column 'Nodes'"):
        read_specpower(write(WEB_TABLE.replace("Nodes", "Chips")))


def test_the_real_export_gives_the_bundled_fleets():
    results = read_specpower(real_data(EXPORT))
    assert (results.systems.height, results.skipped.height) == (841, 41)
    assert "DEPO Race X340H" in results.skipped["system"]
    for farm in map(rf.example, ("fleet", "fleet-curves")):
        for row, group in zip((170, 171, 175, 179, 388), farm.groups, strict=True):
            shape = {"curves": not group.two_mode, "buffer": group.buffer}
            made = results.group(row, group.servers, ops_per_job=1e5, **shape)
            assert made.rates == pytest.approx(group.rates, abs=1e-4)
            assert made.powers == pytest.approx(group.powers)
    for row in results.systems["row"][::20]:
        assert results.group(row, 1, ops_per_job=1e5, curves=True).buffer == 10


def test_the_real_copy_agrees_with_the_export():
    copy = read_specpower(real_data("specpower/SPECpower-full-results.csv"))
    assert (copy.systems.height, copy.skipped.height) == (720, 41)
    figures = ["nodes", "busy_power", "idle_power"]
    both = copy.systems.join(read_specpower(real_data(EXPORT)).systems, on=figures)
    same = both.filter((both["peak_ops"] / both["peak_ops_right"] - 1).abs() < 1e-5)
    assert same["row"].n_unique() > 700


def test_a_short_row_is_named_as_such():
    text = command("specpower", ROOT / "tests/data/cases/inputs/short_row_spec.csv").stdout
    assert "row 3 is a cell short" in text
    assert "above busy power" not in text


def test_a_short_row_is_skipped_even_if_its_shifted_cells_look_valid(write):
    header = "System,Nodes,GB,ssj_ops @ 100%,watts @ 100%,watts @ active idle,Chips"
    results = read_specpower(write(f"{header}\nA,1,16,9000,200,50,2\nB,1,9000,200,50,2\n"))
    assert results.skipped.rows() == [(3, "row 3 is a cell short", "B")]
    every_row_alike = read_specpower(write(f"{header}\nA,1,16,9000,200,50\n"))
    assert every_row_alike.systems["idle_power"].to_list() == [50]


def test_other_headings_are_listed_beside_those_needed():
    path = ROOT / "tests/data/cases/inputs/spec_other_headers.csv"
    with pytest.raises(
        rf.InputError, match=r"'100_ssj_ops'.*needed are 'System', 'ssj_ops @ 100%'"
    ):
        read_specpower(path)


def test_groups_with_the_files_own_cores_and_a_buffer_each(write):
    header = "System,Nodes,Cores,ssj_ops @ 100%,watts @ 100%,watts @ active idle"
    path = write(f"{header}\nA,2,16,9000,400,100\nB,1,4,9000,300,40\nC,2,5,9000,300,40\n")
    both = ["specpower", path, "--system", "A", "--servers", 3, "--system", "B", "--servers", 5]

    def groups(*options):
        return tomllib.loads(command(*both, *options).stdout)["groups"]

    first = {"name": "A", "servers": 3, "cores": 8, "service_time": 0.05}
    assert groups("--service-time", "50ms")[0] == first | {"busy_power": 200, "idle_power": 50}
    for speed in ("--service-time", "--ops-per-job"):
        for given, buffers in (([9], [9, 9]), ([9, "--buffer", 12], [9, 12])):
            assert [group["buffer"] for group in groups(speed, 1, "--buffer", *given)] == buffers
    assert (
        "once for each" in command(*both, "--ops-per-job", 1, *["--buffer", 9] * 3, code=2).stderr
    )
    assert "either" in command(*both, "--ops-per-job", 1, "--service-time", 1, code=2).stderr
    with pytest.raises(rf.InputError, match="row 4: there is no whole number of cores"):
        read_specpower(path).group("row 4", 1, service_time=1)


def test_the_real_export_gives_the_servers_of_racks():
    results = read_specpower(real_data(EXPORT))
    assert results.systems["cores"].null_count() == 1  # the last row says 0
    for group in rf.example("racks").groups:
        rows = results.systems.filter(idle_power=group.idle_power, busy_power=group.powers[-1])
        time = 1 / group.rates[1]
        made = results.group(rows["row"][0], group.servers, service_time=time, name=group.name)
        assert made.powers == pytest.approx(group.powers)
        assert made.rates == pytest.approx(group.rates)
