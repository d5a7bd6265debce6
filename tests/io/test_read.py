import bz2
import csv
import gzip
import io
import lzma
import pickle
import warnings

import numpy as np
import pytest
from scipy import sparse

import rsmdp
from rsmdp import ModelError
from rsmdp.cli import main
from tests.io.formats import (
    ARRAYS,
    AUTOMATA,
    CHECKERS,
    DRN,
    PRISM,
    STORM_AUTOMATON,
    P,
    R,
    cells,
    mat,
    npz,
    tar,
    umb,
)


def total(path, **options):
    mdp = rsmdp.read(io.BytesIO(path) if isinstance(path, bytes) else path, **options)
    return (-1 if mdp.minimize else 1) * rsmdp.solve_total(mdp).start_value


@pytest.fixture(params=[*CHECKERS, "prism"])
def checker_file(request, tmp_path):
    for name, text in PRISM.items():
        (tmp_path / name).write_text(text)
    if request.param != "prism":
        (tmp_path / "m.tra").write_bytes(CHECKERS[request.param])  # The name does not matter.
    return tmp_path / "m.tra"


def test_questions_about_a_model_checkers_file(checker_file):
    assert total(checker_file, target="goal") == pytest.approx(1)
    assert total(checker_file, target="goal", minimize=True) == pytest.approx(2 / 3)
    assert total(checker_file, target=["goal", "a trap"], minimize=True) == pytest.approx(1)
    assert total(checker_file, target="init") == pytest.approx(1)
    assert total(checker_file, reward="time", target="goal") == pytest.approx(3)
    # The trap is free, so it is worth what was collected; a model checker would say 3.
    assert total(checker_file, reward="time", target="goal", minimize=True) == pytest.approx(4 / 3)
    assert total(checker_file, reward="fuel", target="goal|a trap") == pytest.approx(28 / 3)
    assert total(checker_file, reward="time") == np.inf
    mdp = rsmdp.read(checker_file, target="goal")
    assert mdp.action_labels == (0, "risky", "safe")
    if mdp.state_variables:
        assert (mdp.state_variables, mdp.state_labels) == (
            ("x", "ok"),
            ((0, True), (1, True), (-1, False)),
        )
    for options, message in [
        ({}, "choose a reward"),
        ({"reward": "Time"}, "did you mean 'time'"),
        ({"target": "x"}, "no label 'x'"),
        ({"axes": "x"}, "axes= is for"),
    ]:
        with pytest.raises(ModelError, match=message):
            rsmdp.read(checker_file, **options)


def test_the_command_line_asks_for_the_total(checker_file, capsys):
    assert (
        main(["solve", str(checker_file), "--reward", "time", "--target", "goal", "--minimize"])
        == 0
    )
    out, err = capsys.readouterr()
    assert "Cost       1.33333333" in out
    assert "count it as infinite" in err
    assert main(["solve", str(checker_file)]) == 1
    assert "--reward (the file has" in capsys.readouterr().err


def test_published_results(shared_data):
    robot = shared_data / "explicit" / "robot.tra"
    assert total(robot, reward="time", target="goal2", minimize=True) == pytest.approx(19 / 15)
    assert total(robot, reward="time", target=["goal1", "goal2"], minimize=True) == pytest.approx(
        1.2
    )
    assert total(robot.with_suffix(".lab"), reward="time", target="goal1|goal2") == pytest.approx(
        3.5
    )
    assert total(robot.with_suffix(""), reward="time", target="goal1", minimize=True) == np.inf
    assert total(
        robot.with_name("two_dice.drn"), reward="coinflips", target="done"
    ) == pytest.approx(22 / 3)
    with pytest.raises(ModelError, match="POMDP"):
        rsmdp.read(robot.with_name("maze2_sl0.drn"))
    with (shared_data / "qvbs" / "index.csv").open() as file:
        for row in (row for row in csv.DictReader(file) if int(row["states"]) < 30_000):
            query = row["storm_property"]
            options = {"reward": "r" if query[0] == "R" else None, "minimize": "min" in query}
            found = total(shared_data / "qvbs" / f"{row['name']}.umb", target="target", **options)
            assert found == pytest.approx(float(row["reference"]), rel=1e-7), row["name"]


@pytest.mark.parametrize("name", ARRAYS)
def test_files_of_arrays(name):
    mdp = rsmdp.read(io.BytesIO(ARRAYS[name]))
    np.testing.assert_array_equal(mdp.to_outcomes(), rsmdp.MDP.from_arrays(P, R).to_outcomes())


def test_matlabs_rows_and_logical_arrays():
    moves = np.array([[[0, 1], [1, 0]], [[1, 0], [0, 1]]], bool)
    data = mat(P=cells(moves), R=np.array([[2.0, 4]]))
    # MATLAB itself declares the bytes of a sparse logical array to be doubles.
    as_bytes, as_doubles = (np.array([code, 2], "<u2").tobytes() + b"\1\1" for code in (2, 9))
    assert data.count(as_bytes) == 2
    for each in (data, data.replace(as_bytes, as_doubles)):
        outcomes = rsmdp.read(io.BytesIO(each)).to_outcomes()
        assert outcomes.next_state.tolist() == [1, 0, 0, 1]
        assert outcomes.reward.tolist() == [2, 2, 4, 4]

    allowed = sparse.csc_matrix(np.array([[True, False], [True, True]]))
    mdp = rsmdp.read(io.BytesIO(mat(P=cells(moves), R=np.eye(2), available=allowed)))
    assert mdp.available.tolist() == [[True, False], [True, True]]
    one_state = rsmdp.read(io.BytesIO(mat(P=np.ones((1, 1, 2)), R=np.array([[2.0, 4]]))))
    assert one_state.to_outcomes().reward.tolist() == [2, 4]


def test_a_cube_in_a_file():
    cube, rewards = np.array([[[1, 0], [1, 0]], [[0, 1], [0, 1]]]), np.zeros((2, 2))
    with pytest.warns(UserWarning, match="ambiguous"):
        rsmdp.read(io.BytesIO(npz(P=cube, R=rewards)))
    for data in (
        npz(Q=cube.transpose(1, 0, 2), R=rewards),
        mat(P=cube.transpose(1, 2, 0), R=rewards),
    ):
        assert rsmdp.read(io.BytesIO(data)).to_outcomes().next_state.tolist() == [0, 1, 0, 1]


ROWS = "a,go,b,0.5,1\na,go,a,0.5,3\nb,go,a,1,5\n"  # The gain is (2·2 + 5) / 3 = 3.
NO_REWARDS = "state,action,next_state,p\na,go,b,0.5\na,go,a,0.5\nb,go,a,1\n"


@pytest.mark.parametrize(
    ("text", "options"),
    [
        ("s,a,sp,p,r\n" + ROWS, {}),
        ("s1,a,s2,transition_prob,immediate_reward\n" + ROWS, {}),
        ("s,a,s1,p,r\n" + ROWS, {}),
        ("state,action,state',p,r\n" + ROWS, {}),
        ("start_state,action,end_state,p,r\n" + ROWS, {}),
        ("s,a,to,p,r,s1,sp,transition_prob\n" + ROWS.replace("\n", ",x,y,z\n"), {}),
        ("node,a,to,p,pay\n" + ROWS, {"columns": {"state": "node", "reward": 4}}),
        ("node,a,to,p,pay\n" + ROWS, {"columns": {"node": "state", "pay": "reward"}}),
        (ROWS, {"columns": ["state", "action", "next_state", "probability", "reward"]}),
        (
            "A title\nv;w;x;y;z\n" + ROWS.replace(",", ";").replace(".", ","),
            {"columns": ["s", "a", "s'", "p", "r"]},
        ),
        (NO_REWARDS, {"rewards": "state,reward\nb,5\na,2\n"}),
        (NO_REWARDS, {"rewards": "b,5\na,2\n"}),
        (NO_REWARDS, {"rewards": "Rewards\n\nb,5,\na,2,\n"}),
        (NO_REWARDS, {"rewards": "# A remark\nb;go;9,0\n"}),
        (NO_REWARDS, {"rewards": "a go b 1\na go a 3\nb go a 5\n"}),
        (NO_REWARDS, {"rewards": "Rewards for 2024\nstate,reward\nb,9\n"}),
        (
            "go,a,b,0.5\ngo,a,a,0.5\ngo,b,a,1\n",
            {"columns": ["action", "state", "next_state", "p"], "rewards": "go,b,9\n"},
        ),
        (NO_REWARDS, {"rewards": "action;state;r\ngo;b;9\n"}),
        (NO_REWARDS, {"rewards": "s,a,sp,r\na,go,b,1\na,go,a,3\nb,go,a,5\nb,go,b,99\n"}),
    ],
)
def test_tables(text, options):
    for pack in (bytes, gzip.compress, bz2.compress, lzma.compress):
        second = {"rewards": io.StringIO(options["rewards"])} if "rewards" in options else {}
        mdp = rsmdp.read(io.BytesIO(pack(text.encode())), **options | second)
        assert rsmdp.solve(mdp).gain[0] == pytest.approx(3)


@pytest.mark.parametrize(
    ("data", "options", "message"),
    [
        (DRN.replace("MDP", "POMDP"), {}, "partially observable"),
        (DRN.replace("MDP", "Markov Automaton"), {}, "Markov automaton needs an exit rate"),
        (DRN.replace("@parameters\n", "@parameters\np"), {}, "parametric"),
        (DRN[: DRN.index("state 2")], {}, "@nr_states is 3.*truncated"),
        (DRN.replace("0.5", "half"), {}, "line 17: expected a number, not 'half'"),
        (DRN.replace("2 : 1", "9 : 1"), {}, "has the state 9"),
        ("2 2\n0 1 0.9\n1 0 1\n", {"reward": "time"}, "sum to 0.9.*CTMC"),
        ("discount: 0.9\nstates: 2\nobservations: 2\n", {}, "it is a POMDP"),
        ("// A model\nmdp\nmodule m\nendmodule", {}, "a PRISM program"),
        ("const int N = 2;\nmodule m\n  x : [0..N];\nendmodule", {"target": "a"}, "PRISM program"),
        ("# A remark\ndiscount: 0.9\nvalues: reward\nstates: 2\n", {}, "MDP in Cassandra's"),
        ("# Created by Octave 9.2.0\n# name: P\n# type: matrix\n 1 0\n", {}, "Octave's text.*-v7"),
        ("# name: P\n# type: matrix\n# rows: 2\n 1 0\n 0 1\n", {}, "Octave's text"),
        (b"Octave-1-L" + bytes(20), {}, "Octave's binary"),
        ('{"actions": [], "automata": [{}], "jani-version": 1}', {}, "JANI.*storm --jani"),
        ('{"P": [[1]]}', {}, "it is JSON"),
        (PRISM["m.lab"], {}, "file of labels"),
        (tar({"m.tra": b"1 1", "m.lab": b"0"}), {}, "holds 'm.tra', 'm.lab'. Unpack"),
        (mat(a={"P": P, "R": R}, b={"P": P, "R": R}), {}, "'a', 'b' each hold a model"),
        (NO_REWARDS, {"rewards": "2\n5\n"}, "first row has 1 cell; expected the state"),
        (NO_REWARDS, {"rewards": "node,pay\nb,5\n"}, "no header"),
        ("s,a,sp,p,r,cost:x,Cost:x\n0,0,0,1,1,2,3\n", {}, "both give the cost 'x'"),
        ("tail,bonds,var\n0.01,1,5\n", {}, "this table has the columns 'tail', 'bonds', 'var'"),
        (NO_REWARDS, {}, "pass rewards="),
        (NO_REWARDS, {"rewards": "state,decision,reward\nb,go,5\n"}, "'decision' might say which"),
        ("2 2 2 1\n0 0 1 1 0\n", {}, "POMDP"),
        ("2:2 2 2\n0:0 0 1 1\n", {}, "game"),
        ("99999999999 1\n0 0 1\n", {}, "declares 99,999,999,999 states"),
        (umb(**{"#observations": 2}), {}, "POMDP"),
        (umb(time="dense"), {}, "its time is 'dense'"),
        (umb(**{"#branches": 10**12}), {}, "cannot hold"),
        (CHECKERS["umb.gz"][:-30], {}, "truncated or damaged"),
        (npz(P=np.array([None]), R=R), {}, "pickle"),
        (npz(P=P), {}, "no array R"),
        (mat(P="text", R=R), {}, "no array P"),
        (b"MATLAB 7.3 MAT-file" + bytes(200), {}, "-v7"),
        (pickle.dumps([1]), {}, "pickle"),
        (b"\x89PNG\r\n\x1a\n" + bytes(20), {}, "PNG image"),
        (np.arange(99.0).tobytes()[8:], {}, "binary data"),
        (np.arange(1, 99, dtype="<i2").tobytes(), {}, "binary data"),
        (np.random.default_rng(0).bytes(500), {}, "binary data"),
        ("s,a,sp,p,r\n" + ROWS, {"target": "b"}, "target= is for PRISM"),
        ("s,a,sp,p,r\n" + ROWS, {"columns": {"state": "node"}}, "no column 'node'"),
        (
            "s,a,sp,p,r\n" + ROWS.replace("a,go,a", "a,Go.,a"),
            {},
            "differ only in case or punctuation",
        ),
        (NO_REWARDS, {"rewards": "state,reward\nB,5\n"}, "line 2: no transition has the state 'B'"),
        (NO_REWARDS, {"rewards": "state,reward\nb,5\nb,6\n"}, "line 3.*on line 2 it is 5"),
    ],
    ids=lambda value: value if isinstance(value, str) and len(value) < 45 else "",
)
def test_refusals(data, options, message):
    options = {
        name: io.StringIO(each) if name == "rewards" else each for name, each in options.items()
    }
    with pytest.raises(ModelError, match=message):
        rsmdp.read(io.BytesIO(data if isinstance(data, bytes) else data.encode()), **options)


@pytest.mark.parametrize(
    "data", [gzip.compress(b"a" * 10**6), mat(True, P=np.zeros(10**6), R=R)], ids=["gzip", "mat"]
)
def test_what_expands_too_far_is_refused(data, monkeypatch):
    monkeypatch.setattr("rsmdp.io._source._FREE_BYTES", 1000)
    with pytest.raises(ModelError, match="too large"):
        rsmdp.read(io.BytesIO(data))


def mutations(data, count):
    random, used = np.random.default_rng(0), np.flatnonzero(np.frombuffer(data, np.uint8))
    pieces = [
        b"",
        b"-",
        b"9" * 25,
        b"\n",
        b" ",
        b"nan",
        b"1e999",
        b"[",
        b":",
        b"\xff\xff\xff\x7f",
        b"0",
    ]
    for _ in range(count):
        at, piece = random.choice(used) + random.integers(2), pieces[random.integers(len(pieces))]
        yield [
            data[:at],
            data[:at] + random.bytes(1) + data[at + 1 :],
            data[:at] + piece + data[at + len(piece) :],
            data[:at] + piece + data[at + random.integers(4) :],
        ][random.integers(4)]


@pytest.mark.parametrize("count", [80, pytest.param(4000, marks=pytest.mark.exhaustive)])
@pytest.mark.parametrize(
    "name", [*CHECKERS, *AUTOMATA, *ARRAYS, *PRISM, *STORM_AUTOMATON, "rewards"]
)
def test_damage_gives_a_model_or_a_model_error(name, count, tmp_path):
    files = {key: text.encode() for key, text in (PRISM | STORM_AUTOMATON).items()}
    files |= CHECKERS | AUTOMATA | ARRAYS
    files |= {"rewards": b"s,a,sp,r\na,go,b,1\nb,go,a,5\n", "table": NO_REWARDS.encode()}
    for key, data in files.items():
        (tmp_path / key).write_bytes(data)
    path, options = name, {} if name in ARRAYS else {"reward": "time", "target": "goal"}
    if name in PRISM:
        path, options["reward"] = "m.tra", "fuel" if name == "m2.trew" else "time"
    elif name in AUTOMATA | STORM_AUTOMATON:
        path, options["reward"] = "a.tra" if name in STORM_AUTOMATON else name, "cost"
    elif name == "rewards":
        path, options = "table", {"rewards": tmp_path / name}
    refused = 0
    for data in mutations(files[name], count):
        (tmp_path / name).write_bytes(data)
        try:
            with warnings.catch_warnings(action="ignore", category=UserWarning):
                assert rsmdp.read(tmp_path / path, **options).n_states
        except ModelError:
            refused += 1
    assert refused > count / 5


@pytest.mark.parametrize("title", ["Cost:Fuel", "COST : Fuel", "cost:Fuel"])
def test_the_case_of_a_costs_title_does_not_matter(title):
    text = f"s,a,sp,p,r,{title}\n0,0,0,1,1,7\n"
    assert rsmdp.read(io.StringIO(text)).costs["Fuel"].tolist() == [7]
    assert list(rsmdp.read(io.StringIO(text), costs=["fuel"]).costs) == ["fuel"]


@pytest.mark.parametrize(("names", "chosen"), [(" fuel ", "default"), ("time  ", "time")])
def test_a_reward_without_a_name(names, chosen):
    assert total(
        DRN.replace("time fuel", names).encode(), reward=chosen, target="goal"
    ) == pytest.approx(3)
