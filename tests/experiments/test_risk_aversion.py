import csv

import numpy as np

from experiments.risk_aversion import main


def test_quick_mode(tmp_path, capsys):
    main(["--quick", "--out", str(tmp_path)])
    assert (tmp_path / "risk_aversion.png").read_bytes().startswith(b"\x89PNG")
    rows = list(csv.DictReader((tmp_path / "risk_aversion.csv").read_text().splitlines()))
    gain, mean, cost = (
        np.array([float(row[name]) for row in rows]) for name in ("gain", "mean", "mean_given_up")
    )
    assert (np.diff(gain) < 0).all()
    assert (gain[1:] < mean[1:]).all()
    assert cost[0] == 0 < cost[-1]
    assert rows[0]["policy"] != rows[-1]["policy"]
    assert "given up" in capsys.readouterr().out
