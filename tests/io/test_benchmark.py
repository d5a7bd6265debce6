from experiments.benchmarks import read_csv as benchmark
from rsmdp.io import read_csv
from tests.io.models import contents


def test_quick_run(capsys):
    benchmark.main(["--quick"])
    assert "Peak memory per row" in capsys.readouterr().out


def test_the_dialects_hold_the_same_model(tmp_path):
    benchmark.write_table(path := tmp_path / "model.csv", 400, 0, short=False, shuffled=True)
    data, expected = path.read_bytes(), contents(read_csv(path))[2:]
    for change in (benchmark.with_decimal_commas, benchmark.with_text_ids):
        path.write_bytes(change(data))
        assert contents(read_csv(path))[2:] == expected
