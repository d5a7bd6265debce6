import gymnasium
import numpy as np
import pytest
from matplotlib.figure import Figure

from rsmdp import plots
from rsmdp.learning import Grader


def rows(agent, seed, regrets):
    return [{"agent": agent, "seed": seed, "steps": s, "regret": r} for s, r in regrets.items()]


def draw(*arguments):
    ax = plots.regret(*arguments, ax=Figure().subplots())
    return ax, {line.get_label(): line.get_xydata().tolist() for line in ax.lines}


@pytest.mark.parametrize("seeds", [(0, 1, 2), (None, None, None)])
def test_rows_give_a_line_for_each_agent_and_a_band_over_seeds(seeds):
    runs = [rows("a", s, {0: 9, 10: last}) for s, last in zip(seeds, (1, 5, 2), strict=True)]
    other = rows("b", 0, {0: 4, 20: 3})
    for given in ([*runs, other], [row for run in (*runs, other) for row in run]):
        ax, lines = draw(given)
        assert (lines["a"], lines["b"]) == ([[0, 9], [10, 2]], [[0, 4], [20, 3]])
        (band,) = ax.collections
        assert set(map(tuple, band.get_paths()[0].vertices)) == {(0, 9), (10, 1), (10, 5)}


def test_seeds_that_were_graded_at_other_steps_are_interpolated():
    _, lines = draw(rows("a", 0, {0: 8, 20: 0}) + rows("a", 1, {0: 8, 10: 2, 30: 2}))
    assert lines["a"] == [[0, 8], [10, 3], [20, 1], [30, 2]]


def test_an_infinite_regret_is_marked():
    ax, _ = draw([10, 20, 30], [[np.inf, np.inf, 1], [np.inf, 4, 2], [np.inf, 3, 0]])
    (marks,) = [line for line in ax.lines if line.get_marker() == "^"]
    assert marks.get_xdata().tolist() == [10, 20]
    assert "infinite" in ax.texts[0].get_text()


def test_a_grader_is_plotted_with_its_criterion_and_its_levels():
    grader = Grader(gymnasium.make("rsmdp_envs:rsmdp/Forest-v0"), discount=0.9)
    level = grader([1, 1, 1], name="always cut").regret
    grader([0, 1, 1], name="learner", steps=5)
    ax, lines = draw(grader)
    assert ax.get_title() == "Expectation(), nested, discount 0.9"
    assert [[0, level], [1, level]] in lines.values()
    assert draw({"mine": grader.rows[1:]})[1]["mine"] == lines["learner"]
    with pytest.raises(ValueError, match="no regret"):
        draw(rows("a", 0, {0: np.nan}))
