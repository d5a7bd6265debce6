import io

import numpy as np
import pytest
from matplotlib import pyplot
from matplotlib.figure import Figure

import rsmdp
from rsmdp import MDP, Entropic, ExpectedShortfall, plots
from tests.sweeps.models import bet, random_arrays


@pytest.fixture
def ax():
    return Figure().subplots()


def labelled(states, actions=(r"$\a$", "_b")):
    """A model in which the best action alternates from state to state."""
    size = len(states)
    rewards = np.eye(2)[np.arange(size) % 2]
    moves = [np.full((size, size), 1 / size)] * 2
    return MDP.from_arrays(moves, rewards, state_labels=states, action_labels=actions)


def test_a_line_of_states(ax):
    assert plots.policy(rsmdp.solve(labelled(["$x$", "$", "y"])), ax=ax) is ax
    assert ax.lines[0].get_ydata().tolist() == [0, 1, 0]
    assert [text.get_text() for text in ax.get_xticklabels() if text.get_text()][2] == "y"


def test_pairs_make_a_grid_with_arrows(ax):
    plots.policy(rsmdp.solve(labelled([(1, 0), (0, 0), (0, 5)], ("up", "left"))), ax=ax)
    assert ax.images[0].get_array().tolist() == [[1, 0], [0, None]]
    assert {t.get_position(): t.get_text() for t in ax.texts} == {
        (0, 0): "←",
        (1, 0): "↑",
        (0, 1): "↑",
    }


def test_shape_and_time():
    table = np.array([[0, 1, 1, 0], [1, 1, 0, 0], [0, 0, 0, 1]])
    for options, expected in [
        ({}, table.T),
        ({"shape": (2, 2)}, table[0].reshape(2, 2)),
        ({"shape": (1, 4), "time": 2}, table[2:]),
    ]:
        ax = plots.policy(table, **options, ax=Figure().subplots())
        np.testing.assert_array_equal(ax.images[0].get_array(), expected)


def test_solutions_side_by_side(ax):
    plots.policy([rsmdp.solve(bet(), Entropic(aversion=a)) for a in (0, 0.5, 2)], ax=ax)
    assert (ax.images[0].get_array().tolist(), ax.get_xlabel()) == ([[1, 1, 0]], "aversion")


def test_a_policy_that_looks_at_the_reward_so_far(ax):
    solution = rsmdp.solve(bet(1, 3), ExpectedShortfall(tail=0.6), horizon=4, static=True)
    image = plots.policy(solution, time=2, ax=ax).images[0]
    edges = np.linspace(*image.get_extent()[:2], 601)
    expected = solution.policy.action(0, 2, (edges[1:] + edges[:-1]) / 2)
    assert set(expected) == {0, 1}
    np.testing.assert_array_equal(image.get_array()[0], expected)


def test_large_policies_are_drawn_with_few_marks(ax):
    threshold = plots.policy(np.arange(10**6) >= 123_456, ax=ax).lines[0]
    assert threshold.get_xdata().tolist() == [0, 123_455, 123_456, 999_999]
    shares = plots.policy(np.arange(10**5) % 4 == 0, ax=Figure().subplots()).images[0].get_array()
    np.testing.assert_allclose(shares, np.broadcast_to([[0.75], [0.25]], (2, 200)))


@pytest.mark.parametrize(
    ("policy", "options", "message"),
    [
        ([0, 0.5], {}, "action indices"),
        ([0, 1, 0], {"shape": (2, 2)}, "3 cells"),
        ([0, 1], {"time": 0}, "depends on time"),
        ([[0, 1]], {"time": 1}, "from 0 to 0"),
        ([0, 1], {"ax": [1]}, "one matplotlib Axes"),
    ],
)
def test_bad_policies(policy, options, message):
    with pytest.raises(ValueError, match=message):
        plots.policy(policy, **options)


def test_convergence_draws_the_history(ax):
    solution = rsmdp.solve(MDP.from_arrays(*random_arrays(0)))
    upper, lower = plots.convergence(solution, ax=ax).lines
    np.testing.assert_array_equal(np.c_[lower.get_ydata(), upper.get_ydata()], solution.history)
    ax = plots.convergence([[-np.inf, 5], [1, 3]], gap=True, ax=Figure().subplots())
    np.testing.assert_array_equal(ax.lines[0].get_ydata(), [np.nan, 2])
    with pytest.raises(ValueError, match="no history"):
        plots.convergence(rsmdp.solve(bet(), horizon=1))


@pytest.mark.parametrize(
    ("model", "options", "title", "panels"),
    [
        (labelled(["$x$", r"$\b$"]), {}, "long-run average", 3),
        (MDP.from_arrays([np.eye(2)], [0.0, 1.0]), {}, "long-run average", 4),
        (labelled([(0, "$"), (1, "$")]), {"discount": 0.5}, "discount 0.5", 3),
        (MDP.from_arrays(*random_arrays(0)), {"max_iterations": 1, "strict": False}, "not conv", 4),
        (bet(), {"horizon": 0}, "horizon 0", 2),
        (bet(), {"total": True}, "total reward", 2),
        (bet(), {"discount": 0.5, "static": True}, "whole return", 1),
        (bet(1, 3), {"measure": ExpectedShortfall(tail=0.6), "horizon": 4, "static": True}, "4", 2),
    ],
)
def test_any_solution_makes_a_figure_without_pyplot(model, options, title, panels):
    before = pyplot.get_fignums()
    figure = plots.solution(rsmdp.solve(model, **options))
    figure.savefig(io.BytesIO(), format="png", dpi=30)
    assert title in figure.get_suptitle()
    assert sum(bool(ax.get_title()) for ax in figure.axes) == panels
    assert pyplot.get_fignums() == before
