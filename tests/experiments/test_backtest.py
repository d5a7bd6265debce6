import csv

import pytest

from experiments import backtest


def test_the_true_environment_passes_and_the_misspecified_one_fails(tmp_path):
    backtest.main(["--quick", "--out", str(tmp_path)])
    with (tmp_path / "backtest.csv").open(newline="") as file:
        _, *rows = csv.reader(file)
    table = {name: cells for name, *cells in rows}
    assert table.pop("traffic light") == ["green", "red"]
    true, wrong = ({name: float(cells[i]) for name, cells in table.items()} for i in (0, 1))
    tests = [name for name in table if name.startswith("p-value")]
    assert len(tests) == 4
    assert max(wrong[name] for name in tests) < 1e-4 < 0.05 < min(true[name] for name in tests)
    assert true["ES, 95% interval from"] < true["ES, forecast"] < true["ES, 95% interval to"]
    assert wrong["ES, forecast"] < wrong["ES, 95% interval from"]
    for figures in (true, wrong):
        shares = [figures[f"ES, share of day {day}"] for day in range(1, 11)]
        assert sum(shares) == pytest.approx(figures["ES, estimated"], rel=1e-12)
    assert (tmp_path / "backtest.png").stat().st_size
