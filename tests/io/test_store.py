import dataclasses
import io
import tracemalloc
import zipfile

import numpy as np
import pytest

from rsmdp import ModelError
from rsmdp.io import load, save
from rsmdp.io.stored._archive import json_entry
from rsmdp.io.stored._store import FORMAT_VERSION
from rsmdp.measures import EVaR, Expectation
from rsmdp.model import MDP
from rsmdp.solvers import solve, verify
from tests.io.models import contents
from tests.io.samples import CRITERIA, folder, model, sample

VERSIONS = range(1, FORMAT_VERSION + 1)


def assert_same(found, expected):
    assert type(found) is type(expected)
    for field in dataclasses.fields(expected):
        ours, theirs = getattr(found, field.name), getattr(expected, field.name)
        if dataclasses.is_dataclass(theirs):
            assert_same(ours, theirs)
        elif isinstance(theirs, np.ndarray):
            np.testing.assert_array_equal(ours, theirs, strict=True)
        else:
            assert ours == theirs, field.name


def altered(path, kind, /, **changes):
    with np.load(folder(1) / f"{kind}.npz") as file:
        entries = dict(file) | changes
    np.savez(path, **{name: entry for name, entry in entries.items() if entry is not None})
    return path


@pytest.mark.parametrize("kind", CRITERIA)
def test_solutions_round_trip(tmp_path, kind):
    save(solution := sample(kind), tmp_path / "solution")
    assert_same(load(tmp_path / "solution"), solution)


def test_unusual_solutions_round_trip(tmp_path):
    endless = MDP.from_outcomes([0, 1], 0, [0, 1], 1, [1, -1])
    for solution in (
        solve(endless, total=True),
        solve(endless, horizon=0),
        solve(endless, horizon=0, static=True),
        solve(model(), EVaR(tail=0.5), discount=0.5, static=True),
        solve(model().with_initial([0.5, 0.5])),
        solve(model(), max_iterations=1, strict=False),
    ):
        save(solution, tmp_path / "solution.npz")
        assert_same(load(tmp_path / "solution.npz"), solution)


def test_files_of_the_second_version_still_load():
    found = {path.stem: load(path) for path in folder(2).iterdir()}
    assert found["timed_average"].gain == pytest.approx([5.6, 5.6])
    assert verify(found["rates"], Expectation(), found["timed_average"])
    assert solve(found["durations"]).gain == pytest.approx([2, 2])
    for kind in ("timed_discounted", "timed_total"):
        assert found[kind].value == pytest.approx([6, 0], abs=1e-8)


def test_files_of_the_first_version_still_load():
    found = {kind: load(folder(1) / f"{kind}.npz") for kind in ("model", *CRITERIA)}
    assert contents(found["model"]) == contents(model())
    assert found["average"].gain == pytest.approx([2, 2])
    assert verify(found["model"], Expectation(), found["average"])
    assert found["discounted"].value == pytest.approx([3, 2])
    assert found["horizon"].value[0] == pytest.approx([4, 2])
    assert found["total"].value == pytest.approx([4, 2])
    # Betting after 0 and taking after 4 gives -2, 5, 5, 6, whose worst three average 8/3.
    assert found["static"].value == pytest.approx(8 / 3)
    assert found["static"].policy.action(1, 1, [0, 4]).tolist() == [1, 0]


def test_a_file_names_no_class_or_module():
    for path in (path for version in VERSIONS for path in folder(version).iterdir()):
        with np.load(path, allow_pickle=False) as file:
            words = [*file, *(str(file[name]) for name in file)]
        assert not [word for word in words if "rsmdp." in word or "Solution" in word]


def test_every_truncation_and_flipped_byte_is_noticed_or_harmless(tmp_path):
    data, path = (folder(1) / "model.npz").read_bytes(), tmp_path / "damaged.npz"
    for size in range(0, len(data), 37):
        path.write_bytes(data[:size])
        with pytest.raises(ModelError, match=r"damaged\.npz: the file is (empty|truncated)"):
            load(path)
    for place in range(0, len(data), 11):
        path.write_bytes(data[:place] + bytes([data[place] ^ 0x55]) + data[place + 1 :])
        try:
            found = load(path)
        except ModelError:
            continue
        assert contents(found) == contents(model())


@pytest.mark.parametrize(
    ("kind", "changes", "message"),
    [
        ("model", {"format": None}, "not written by rsmdp.save"),
        ("model", {"format_version": 4}, "version 4, from a newer rsmdp"),
        ("model", {"kind": "tree"}, "unknown kind"),
        ("model", {"reward": None}, "'reward' is missing"),
        ("model", {"reward": np.array([{}], object)}, "should hold floats"),
        ("model", {"reward": [np.nan] * 5}, "must be finite"),
        ("model", {"reward": [1.0] * 4}, "reward has the shape"),
        ("model", {"probability": [0.5] * 5}, "sum to 0.5"),
        ("model", {"probability": [1.0, 0, 1, 0.5, 0.5]}, "probability 0"),
        ("model", {"next_state": [1, 1, 0, 0, 2]}, "next_state holds an index outside"),
        ("model", {"next_state": [1, 1, 0, 0, 2**32]}, "next_state holds an index outside"),
        ("model", {"action": [0, 1, 1]}, "repeated or out of order"),
        ("model", {"action": [0, 0, 3]}, "action holds an index outside"),
        ("model", {"outcome_offsets": [0, 9, 3, 5]}, "must rise"),
        ("model", {"state_offsets": [0, 0, 3]}, "must rise"),
        ("model", {"initial": [1.0, 1.0]}, "initial sums to 2"),
        ("model", {"state_labels": json_entry(["a", "a"])}, "more than once"),
        ("model", {"state_labels": json_entry({"range": [0, 10**9, 1]})}, "model needs 2"),
        ("model", {"action_labels": json_entry({"range": [0, 10**30, 1]})}, "damaged"),
        ("model", {"action_labels": np.full(10**5, ord("["), np.uint8)}, "damaged"),
        ("average", {"gain": [1.0]}, "gain has the shape"),
        ("average", {"policy": [0, 3]}, "policy holds an index outside"),
        ("average", {"lower": [9.0, 9.0]}, "lower bound is above"),
        ("average", {"certificate": "static_policy"}, "unknown kind"),
        ("average", {"certificate.lower_level": [1.0]}, "lower_level has the shape"),
        ("horizon", {"horizon": 10**12}, "value has the shape"),
        ("discounted", {"discount": 2.0}, "the discount is 2"),
        ("static", {"policy.actions": [[0, 0, 0]]}, "actions has the shape"),
        ("static", {"policy.switch_level": np.zeros(99)}, "switch_level has the shape"),
    ],
)
def test_contents_are_checked(tmp_path, kind, changes, message):
    with pytest.raises(ModelError, match=message):
        load(altered(tmp_path / "file.npz", kind, **changes))


def test_foreign_files(tmp_path):
    (tmp_path / "text.npz").write_text("state,action\n")
    with pytest.raises(ModelError, match="read_csv"):
        load(tmp_path / "text.npz")
    with pytest.raises(FileNotFoundError):
        load(tmp_path / "absent.npz")
    with pytest.raises(ValueError, match="a model or a solution, not dict"):
        save({}, tmp_path / "dict.npz")


def test_a_declared_size_is_refused_before_allocating(tmp_path):
    header = io.BytesIO()
    shape = {"descr": "<f8", "fortran_order": False, "shape": (10**9,)}
    np.lib.format.write_array_header_1_0(header, shape)
    with zipfile.ZipFile(path := altered(tmp_path / "f.npz", "model", reward=None), "a") as file:
        file.writestr("reward.npy", header.getvalue() + bytes(40))
    tracemalloc.start()
    try:
        with pytest.raises(ModelError, match=r"declares the shape \(1000000000,\)"):
            load(path)
        assert tracemalloc.get_traced_memory()[1] < 10**7
    finally:
        tracemalloc.stop()


def test_a_compressed_file_loads_within_the_limit(tmp_path, monkeypatch):
    with np.load(folder(1) / "model.npz") as file:
        np.savez_compressed(tmp_path / "small.npz", padding=np.zeros(10**6), **file)
    assert contents(load(tmp_path / "small.npz")) == contents(model())
    monkeypatch.setattr("rsmdp.io._source._FREE_BYTES", 10**5)
    with pytest.raises(ModelError, match="too large"):
        load(tmp_path / "small.npz")


def test_a_certificate_keeps_its_shaping(tmp_path):
    solution = solve(model())
    shaping = np.linspace(0, 1, len(solution.certificate.lower_potential))
    proof = dataclasses.replace(solution.certificate, shaping=shaping)
    save(dataclasses.replace(solution, certificate=proof), tmp_path / "shaped.npz")
    assert load(tmp_path / "shaped.npz").certificate.shaping.tolist() == shaping.tolist()
