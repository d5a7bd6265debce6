import io

import numpy as np
import pytest
from matplotlib import pyplot
from matplotlib.cbook import is_math_text
from matplotlib.figure import Figure

import rsmdp
from rsmdp import plots
from tests.sweeps.models import bet, coin


@pytest.fixture
def ax():
    return Figure().subplots()


def legend(ax):
    return [text.get_text() for text in ax.get_legend().get_texts()]


def test_gain_sorts_its_points_and_shows_the_range_over_states(ax):
    assert plots.gain([1, 0], [[1, 3], [4, 4]], ax=ax) is ax
    assert ax.lines[0].get_xydata().tolist() == [[0, 4], [1, 2]]
    assert ax.collections[0].get_paths()[0].vertices[:, 1].min() == 1


def test_gain_of_solutions_on_new_axes():
    pyplot.switch_backend("agg")
    aversions = [0, 0.001, 0.01, 0.1, 1]
    solutions = [rsmdp.solve_average(bet(), rsmdp.Entropic(aversion=a)) for a in aversions]
    ax = plots.gain(aversions, solutions)
    pyplot.close(ax.figure)
    assert ax.lines[0].get_ydata() == pytest.approx([max(0.4, coin(a)) for a in aversions])
    assert ax.get_xscale() == "symlog"


def test_gain_of_a_sweep_has_a_line_for_each_setting():
    pandas = pytest.importorskip("pandas")
    rows = rsmdp.sweep(bet, "mean", aversions=[2], parameters={"safe": [0.3, -1, 0.4]})
    for table in (rows, pandas.DataFrame(rows)):
        ax = plots.gain(table, ax=Figure().subplots())
        assert legend(ax) == ["safe=0.3", "safe=0.4", "mean of its policy"]
        np.testing.assert_allclose(ax.lines[2].get_xydata(), [[0, 0.5], [2, 0.4]])
    ax = plots.gain(rows, against="safe", ax=Figure().subplots())
    np.testing.assert_allclose(ax.lines[2].get_xydata(), [[0.3, 0.3], [0.4, 0.4]])
    with pytest.raises(ValueError, match="one of aversion, safe"):
        plots.gain(rows, against="tail")


def test_gain_falls_back_on_the_number_that_varies(ax):
    plots.gain(rsmdp.sweep(bet(), ["es:1", "es:0.5"], discount=0.5), ax=ax)
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("tail", "value")
    np.testing.assert_allclose(ax.lines[0].get_xydata(), [[0.5, 0.8], [1, 1]])


def test_the_frontier_joins_only_the_unbeaten(ax):
    plots.frontier([3, 1, 2, 2, np.inf], [5, 1, 4, 3, 9], names="abcde", ax=ax)
    assert ax.lines[0].get_xydata().tolist() == [[1, 1], [2, 4], [3, 5]]
    assert ax.lines[1].get_xydata().tolist() == [[2, 3]]
    assert {text.get_text(): text.xy for text in ax.texts}["d"] == (2, 3)


@pytest.mark.parametrize(
    ("yardstick", "points"),
    [("worst", [[-0.4, 0.4], [0, 0.5]]), (None, [[0, 0.4], [0.5 - coin(0.5), 0.5]])],
)
def test_the_frontier_of_a_sweep(ax, yardstick, points):
    plots.frontier(rsmdp.sweep(bet(), aversions=[0.5, 2], yardstick=yardstick), ax=ax)
    np.testing.assert_allclose(ax.lines[0].get_xydata(), points, atol=1e-8)


def test_regret_draws_the_median_of_runs(ax):
    plots.regret([10, 20], {"a": [[3, 1], [5, 0], [9, 0]], "b": [2, np.inf]}, ax=ax)
    assert ax.lines[0].get_xydata().tolist() == [[10, 5], [20, 0]]
    assert (legend(ax), len(ax.collections)) == (["a", "b"], 1)
    assert len(plots.regret(np.ones(10**6), ax=Figure().subplots()).lines[0].get_xdata()) == 2000


@pytest.mark.parametrize("label", [r"$\nonsense$", r"\$5 or $6", "_first", "株", "a\x1b[31m\nb"])
def test_labels_stay_text(ax, label):
    plots.frontier([1], [1], names=[label], label=label, ax=ax)
    ax.figure.savefig(io.BytesIO(), format="svg")
    (text,) = legend(ax)
    assert not is_math_text(text)
    if label.isascii() and label.isprintable():
        assert text.replace(r"\$", "$").lstrip("\u200b") == label


@pytest.mark.parametrize(
    ("plot", "arguments", "message"),
    [
        (plots.gain, ([0, 1], [1]), "2 aversions, 1 gains"),
        (plots.gain, ([0, 1],), "rows of a sweep"),
        (plots.frontier, ([], []), "non-empty"),
        (plots.frontier, (["a"], [1]), "array of numbers"),
        (plots.regret, ([1, 2, 3], np.zeros((3, 2))), r"\(runs, 3\)"),
    ],
)
def test_bad_input_opens_no_figure(plot, arguments, message):
    before = pyplot.get_fignums()
    with pytest.raises(ValueError, match=message):
        plot(*arguments)
    assert pyplot.get_fignums() == before
