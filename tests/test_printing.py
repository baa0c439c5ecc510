"""A result prints as the command's report, and is made of tables in a notebook."""

import pytest
from support import command, one_group

import rmab_farm as rf
from rmab_farm import exact, relaxation, simulate, studies

CALLS = {
    "check trap": lambda: relaxation.heavy_traffic("trap"),
    "solve trap": lambda: relaxation.solve("trap"),
    "exact trap --policy optimal": lambda: exact.optimum("trap"),
    "simulate trap --arrivals 1000 --seed 1": lambda: simulate.run("trap", arrivals=1000, rng=1),
    "compare trap --arrivals 1000 --seed 1": lambda: studies.compare("trap", arrivals=1000, rng=1),
}


@pytest.mark.parametrize("line", CALLS)
def test_a_result_prints_as_its_command_does(line):
    result = CALLS[line]()
    assert f"{result}\n" == command(*line.split()).stdout
    assert "<td>" in result._repr_html_()


def test_names_stay_text_in_a_notebook():
    farm = rf.Farm(one_group(1).groups, [rf.JobType("<script>", 1)])
    page = relaxation.heavy_traffic(farm)._repr_html_()
    assert "&lt;script&gt;" in page
    assert "<script>" not in page
