"""A data frame with one column is a series."""

import numpy as np
import pytest
from matplotlib.figure import Figure

from rsmdp import ExpectedShortfall, plots, stats
from tests.measures.cases import HalfWorst

pd = pytest.importorskip("pandas")
ES = ExpectedShortfall(tail=0.5)
X, P = pd.DataFrame({"x": [1, 2, 3, 6]}), pd.DataFrame({"p": [0.1, 0.4, 0.25, 0.25]})


def test_one_column_is_one_distribution():
    assert (ES.value(X), ES.risk(X), HalfWorst().value(X)) == (1.5, -1.5, 2)
    assert ES.value(X, P) == ES.value([1, 2, 3, 6], P) == pytest.approx(0.9 / 0.5)
    assert ES.worst_case(X).probabilities.tolist() == [0.5, 0.5, 0, 0]


def test_wider_tables_arrays_and_a_named_axis_stay_batches():
    assert ES.value(X.assign(y=2)).tolist() == [1, 2, 2, 2]
    assert ES.value(X.to_numpy()).tolist() == [1, 2, 3, 6]
    assert ES.value(X, axis=0).tolist() == [1.5]


def test_statistics_and_plots_read_it_alike():
    assert stats.pit([0, 2.5, 4, 7], X, P) == pytest.approx([0, 0.5, 0.75, 1])
    assert stats.pit(X + 0.5, X) == pytest.approx([0.25, 0.5, 0.75, 1])
    assert stats.sharpe(X) == pytest.approx(3 / np.sqrt(3.5))
    ax = plots.returns(X, P, tail=0.5, ax=Figure().subplots())
    assert "ES at 50%: 1.8" in ax.get_legend_handles_labels()[1]
