"""The plots: what they draw, that names stay text, and that 50 groups stay legible."""

import itertools
from dataclasses import replace

import numpy as np
import polars as pl
import pytest
from scipy import stats

import rmab_farm as rf
from rmab_farm import relaxation, simulate, studies
from rmab_farm.errors import InputError
from rmab_farm.policy.named import pas
from rmab_farm.report import plot_files as figures

matplotlib = pytest.importorskip("matplotlib")

from matplotlib import pyplot  # noqa: E402
from matplotlib.figure import Figure  # noqa: E402
from matplotlib.text import Text  # noqa: E402

from rmab_farm.report import plots  # noqa: E402
from rmab_farm.report.plots.lettering import labels  # noqa: E402

NAME = r"_$\nope^$ 5%"  # mathtext cannot parse it, and a legend would drop it
FARM = rf.Farm(
    [rf.ServerGroup(NAME, 2, [1, 1.5], [2, 4], 1, 2), rf.ServerGroup("b", 2, 1, 5, 1, 2)],
    [rf.JobType(NAME + "!", 1.5), rf.JobType("j", 1, ["b"])],
)
SWEEP = pl.DataFrame({"scale": 1, "policy": NAME, "deviation": [0.3, 0.1, None, 0.2]})


@pytest.fixture(scope="module")
def inputs():
    policy = replace(pas(FARM), name=NAME)
    trace = pl.DataFrame({"time": np.arange(200) / 3, "job": "j", "size": 1.0})
    return {
        **dict.fromkeys(("flows", "indices", "power_curves"), FARM),
        "comparison": studies.compare(FARM, [policy, "jsq"], arrivals=20_000, rng=1),
        "replay": simulate.replay(FARM, trace, policy),
        "scaling": studies.scaling(rf.example("case2"), [1, 10], arrivals=10**5, rng=1),
        "distribution": SWEEP,
        "sweep": SWEEP.with_columns(load=pl.Series([4, 1, 3, 2]), efficiency="deviation"),
    }


def draw(name, given, **options):
    options |= {"by": "policy"} if name == "distribution" else {}
    options |= {"parameter": "load"} if name == "sweep" else {}
    return getattr(plots, name)(given, **options)


def texts(ax):
    return [text.get_text() for text in ax.figure.findobj(Text)]


def line(ax, words):
    """The points of the line that the legend describes with these words."""
    legend = ax.get_legend()
    pairs = zip(legend.legend_handles, legend.get_texts(), strict=True)
    (handle,) = [handle for handle, text in pairs if words in text.get_text()]

    def look(each):
        return each.get_color(), each.get_linestyle(), each.get_marker()

    return next(each for each in ax.lines if look(each) == look(handle)).get_xydata()


@pytest.mark.parametrize("name", plots.__all__)
def test_a_plot_draws_labelled_on_its_axes_and_keeps_names_as_text(inputs, name):
    settings, ax = dict(matplotlib.rcParams), Figure().add_subplot()
    assert draw(name, inputs[name], ax=ax) is ax
    ax.figure.draw_without_rendering()
    assert ax.has_data()
    assert ax.get_xlabel()
    assert ax.get_ylabel()
    assert name == "scaling" or any(NAME in text for text in texts(ax))
    assert not pyplot.get_fignums()
    assert dict(matplotlib.rcParams) == settings
    assert draw(name, inputs[name]).figure is pyplot.gcf()


@pytest.mark.parametrize("name", ["flows", "indices"])
def test_fifty_groups_are_all_named_without_overlap(name):
    farm = studies.random_farm(groups=50, job_types=8, rng=1)
    ax = draw(name, farm)
    ax.figure.draw_without_rendering()
    names = (ax.child_axes[0] if name == "flows" else ax).get_yticklabels()
    assert {text.get_text() for text in names} == {group.name for group in farm.groups}
    assert min(text.get_fontsize() for text in names) >= 7
    boxes = [text.get_window_extent() for text in names]
    assert not any(one.overlaps(other) for one, other in itertools.combinations(boxes, 2))


def test_powers_that_span_decades_get_a_log_axis():
    assert plots.power_curves(studies.random_farm(groups=50, rng=1)).get_yscale() == "log"
    ax = plots.power_curves(FARM)
    assert ax.get_yscale() == "linear"
    assert line(ax, NAME).tolist() == [[0, 1], [1, 2], [1.5, 4]]


def test_long_names_stay_distinct():
    names = [f"{'a' * 40}{k}{'z' * 40}" for k in range(12)] + ["x y", "x  y", "\x00"]
    found = labels(names)
    assert len(set(found)) == len(names)
    assert all(len(text) <= 32 and text.isprintable() for text in found)


def test_the_distribution_is_the_empirical_one_and_counts_failures():
    ax = plots.distribution(SWEEP)
    points = line(ax, "n = 3, 1 failed")
    assert points[1:, 0].tolist() == [0.1, 0.2, 0.3]
    assert points[1:, 1] == pytest.approx(stats.ecdf([0.3, 0.1, 0.2]).cdf.probabilities)


def test_the_band_is_kolmogorovs_and_settings_are_not_pooled():
    values = np.linspace(0, 1, 1000)
    frame = pl.DataFrame({"scale": 1, "policy": ["a", "b"] * 1000, "deviation": values.repeat(2)})
    ax = plots.distribution(frame)
    assert len(ax.lines) == 2
    corners = ax.collections[0].get_paths()[0].vertices
    top = corners[corners[:, 0] == 0, 1].max()
    assert top == pytest.approx(stats.kstwo.ppf(0.95, 1000), abs=2e-3)


def test_scaling_shows_every_point_and_the_fit_only_where_it_holds(inputs):
    result = inputs["scaling"]
    ax = plots.scaling(result)
    drawn = [tuple(point) for each in ax.containers for point in each.lines[0].get_xydata()]
    assert drawn == pl.concat([result.scales, result.probes]).select("scale", "deviation").rows()
    fit = line(ax, "fit: ")
    assert fit[0, 0] == result.fits.filter(law=result.law)["start"].item() > 1
    assert fit[:, 1] == pytest.approx(result.predict(fit[:, 0]))


def test_scaling_marks_what_is_unsettled_or_may_be_zero(inputs):
    result = inputs["scaling"]
    last = pl.col("scale") == pl.col("scale").max()
    probes = result.probes.with_columns(
        deviation_low=pl.when(last).then(-1e-4).otherwise("deviation_low"),
        converged=pl.col("scale") != 2,
    )
    ax = plots.scaling(replace(result, probes=probes, law=None, smallest_scale=None))
    assert ax.get_yscale() == "log"
    assert tuple(line(ax, "at most")[0]) == probes.select("scale", "deviation_high").row(-1)
    assert {"not settled, and not fitted", "the data do not single out a law"} <= set(texts(ax))


def test_a_plateau_known_only_from_theory_shows_its_limit(inputs):
    fits = inputs["scaling"].fits.with_columns(start=None, limit=0.25)
    ax = plots.scaling(replace(inputs["scaling"], law="plateau", fits=fits))
    assert line(ax, "limit: 25%")[:, 1].tolist() == [0.25, 0.25]


def test_comparison_draws_each_interval(inputs):
    result = inputs["comparison"]
    (bars,) = plots.comparison(result, "throughput").containers[0].lines[2]
    expected = result.figures.filter(figure="throughput").select("low", "high").to_numpy()
    assert np.array(bars.get_segments())[:, :, 0] == pytest.approx(expected)


def test_the_arrival_rate_of_a_replay_adds_up_to_its_jobs(inputs):
    x, y = line(plots.replay(inputs["replay"], "arrivals"), "each window").T
    assert np.trapezoid(y, x) == pytest.approx(200)


def test_what_cannot_be_drawn_is_refused(inputs, tmp_path):
    other = rf.example("trap")
    many = pl.DataFrame({"scale": range(40), "deviation": 0.1})
    for attempt, message in [
        (lambda: plots.flows(FARM, relaxation.solve_limit(other)), "not that of farm"),
        (lambda: plots.indices(FARM, relaxation.whittle_indices(other)), "not the indices"),
        (lambda: plots.comparison(inputs["comparison"], "speed"), "unknown figure"),
        (lambda: plots.distribution(SWEEP, value="policy"), "does not hold numbers"),
        (lambda: plots.distribution(SWEEP.clear()), "nothing to plot"),
        (lambda: plots.distribution(many), "filter the frame"),
        (lambda: figures.save_scaling(inputs["scaling"], tmp_path / "a.doc"), "must end in"),
    ]:
        with pytest.raises(InputError, match=message):
            attempt()
    assert not pyplot.get_fignums()


def test_the_commands_figures_are_written_in_the_format_named(inputs, tmp_path):
    theory = relaxation.solve_limit(FARM), relaxation.whittle_indices(FARM)
    figures.save_analysis(FARM, *theory, tmp_path / "a.svg")
    figures.save_comparison(inputs["comparison"], tmp_path / "b.svg")
    figures.save_replay(inputs["replay"], tmp_path / "c.PDF")
    figures.save_scaling(inputs["scaling"], tmp_path / "d.png")
    openings = [path.read_bytes()[:4] for path in sorted(tmp_path.iterdir())]
    assert openings == [b"<?xm", b"<?xm", b"%PDF", b"\x89PNG"]
    assert not pyplot.get_fignums()


def test_a_sweep_is_drawn_in_the_order_of_its_parameter(inputs):
    points = line(plots.sweep(inputs["sweep"], "load"), "(1 failed)")
    np.testing.assert_array_equal(points, [[1, 0.1], [2, 0.2], [3, np.nan], [4, 0.3]])


def test_ribbons_stack_and_have_the_colour_of_their_group():
    farm = rf.example("fleet")
    flows = relaxation.solve_limit(farm).flows.filter(pl.col("rate") > 0)
    (ribbons,) = [each for each in plots.flows(farm).collections if each.get_alpha() == 0.55]
    for side in (0, 1):
        ends = [path.vertices[path.vertices[:, 0] == side, 1] for path in ribbons.get_paths()]
        spans = np.array([(end.min(), end.max()) for end in ends])
        widths = spans[:, 1] - spans[:, 0]
        assert widths / widths.sum() == pytest.approx(flows["rate"] / flows["rate"].sum())
        assert np.diff(spans[spans[:, 0].argsort()].ravel()).min() > -1e-12
    legend = plots.power_curves(farm).get_legend()
    colours = dict(zip(map(Text.get_text, legend.texts), legend.legend_handles, strict=True))
    for name, drawn in zip(flows["group"], ribbons.get_facecolor(), strict=True):
        assert matplotlib.colors.to_hex(drawn).upper() == colours[name].get_color()


def test_with_sizes_each_job_type_has_its_own_indices():
    ax = plots.indices("fleet-sizes")
    table = relaxation.whittle_indices("fleet-sizes").filter(occupancy=0)
    best = table.sort("index").row(-1, named=True)
    assert ax.get_yticklabels()[0].get_text() == f"{best['job']} on {best['group']}"
    assert sorted(ax.collections[0].get_offsets()[:, 0]) == sorted(table["index"])


@pytest.mark.parametrize("plot", [plots.flows, plots.indices, plots.power_curves])
def test_a_graph_is_drawn_as_its_farm(plot):
    farm = rf.example("trap")
    assert plot(farm.to_graph()).dataLim.bounds == plot(farm).dataLim.bounds


def test_an_interval_without_an_upper_end_gets_an_arrow():
    result = rf.studies.compare("trap", ["pas", "jsq"], arrivals=200, rng=1)
    assert result.runs[0].response_p99.high == np.inf
    for metric, arrows in (("response_p99", 2), ("efficiency", 0)):
        lines = plots.comparison(result, metric).lines
        assert sum(len(line.get_xdata()) for line in lines if line.get_marker() == ">") == arrows
