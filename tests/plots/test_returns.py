import numpy as np
import pytest
from matplotlib.figure import Figure

from rsmdp import plots


def draw(*arguments, **options):
    ax = plots.returns(*arguments, **options, ax=Figure().subplots())
    return ax, [line.get_xdata()[0] for line in ax.lines[1:]]


def test_outcomes_with_probabilities():
    ax, marks = draw([5, -10, 0, 5, 99], [0.5, 0.1, 0.2, 0.2, 0], tail=0.2)
    np.testing.assert_allclose(ax.lines[0].get_xydata(), [[-10, 0.1], [0, 0.2], [5, 0.7]])
    assert marks == pytest.approx([2.5, 0, -5])
    assert ax.get_legend().get_texts()[2].get_text() == "ES at 20%: -5"


def test_a_sample_is_a_density_with_exact_marks():
    sample = np.random.default_rng(0).normal(size=1000)
    ax, marks = draw(sample, tail=0.0505)
    worst = np.sort(sample)[:51]
    assert marks == pytest.approx([sample.mean(), worst[-1], (worst.sum() - worst[-1] / 2) / 50.5])
    x, y = ax.lines[0].get_data()
    assert np.trapezoid(y, x) == pytest.approx(1)


def test_whole_numbers_give_no_false_teeth():
    heights = draw(np.arange(1000))[0].lines[0].get_ydata()[1:-3]
    assert heights == pytest.approx(0.001)


def test_a_sure_return():
    assert draw([3, 3])[1] == [3, 3, 3]


@pytest.mark.parametrize(
    ("arguments", "options"),
    [(([],), {}), (([1, np.nan],), {}), (([1, 2], [0.5, 0.2]), {}), (([1],), {"tail": 5})],
)
def test_bad_input(arguments, options):
    with pytest.raises(ValueError, match=r"outcomes|probabilities|tail"):
        draw(*arguments, **options)


@pytest.mark.parametrize("order", [1, -1])
def test_few_outcomes_beside_a_histogram_share_its_unit(order):
    ax = Figure().subplots()
    wide = np.random.default_rng(0).normal(0, 30, 5000)
    for label, sample in [("wide", wide), ("sure", [-2, -2])][::order]:
        plots.returns(sample, label=label, ax=ax)
    outlines = {line.get_label(): line.get_data() for line in ax.lines}
    for label in ("wide", "sure"):
        x, y = outlines[label]
        assert np.trapezoid(y, x) == pytest.approx(1)
    assert outlines["wide"][0].tolist() == outlines["sure"][0].tolist()
    assert outlines["wide"][1].max() > 0.1 * ax.get_ylim()[1]
    assert (ax.get_ylabel(), len(ax.collections)) == ("density", 2)


def test_remote_outcomes_do_not_squeeze_the_rest_into_one_bin():
    remote = np.linspace(-1e4, -1e3, 50)
    ax = Figure().subplots()
    plots.returns([*remote, 1, 2, 3], [1e-12] * 50 + [0.25, 0.5, 0.25], ax=ax)
    assert ax.lines[0].get_xdata().tolist() == [1, 2, 3]
