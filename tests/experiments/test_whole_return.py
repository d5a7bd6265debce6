import csv

import pytest

from experiments import precommitment, published_results


def read(path):
    with path.open(newline="") as file:
        return list(csv.DictReader(file))


def test_the_plan_is_abandoned_and_ends_below_the_nested_policy(tmp_path):
    precommitment.main(["--quick", "--out", str(tmp_path)])
    rows = read(tmp_path / "precommitment.csv")
    assert [(row["first"], row["after 0"], row["after 10"], float(row["ES"])) for row in rows] == [
        ("invest", "bet", "hold", (-2 + 10) / 2),
        ("invest", "hold", "hold", 0),
        ("stay out", "hold", "hold", 1),
    ]
    assert (tmp_path / "precommitment.png").stat().st_size


def test_the_published_figures_are_within_their_sampling_error(shared_data, tmp_path):
    published_results.main([str(shared_data), "--quick", "--out", str(tmp_path)])
    rows = read(tmp_path / "published_results.csv")
    assert len(rows) == 4
    for row in rows:
        for name in ("mean", "EVaR"):
            assert float(row[name]) == pytest.approx(float(row[f"paper {name}"]), rel=0.02)


def test_missing_files_are_named(tmp_path, capsys):
    with pytest.raises(SystemExit):
        published_results.main([str(tmp_path)])
    assert "has no machine.csv" in capsys.readouterr().err
