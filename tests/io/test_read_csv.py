import io
import random

import numpy as np
import pytest

from rsmdp import ModelError
from rsmdp.io import read_csv
from tests.io.models import contents

HEADER = "state,action,next_state,probability,reward"
PLAIN = f"""{HEADER}
café,wait,café,0.75,-1250.5
café,wait,hub,0.25,12.125
café,move on,hub,1,3000
hub,wait,café,0.5,0
hub,wait,café,0.5,7
"""
EXPECTED = (
    "['café', 'hub']",
    "['move on', 'wait']",
    [0.5, 0.5],
    [
        (0, 0, 1, 1.0, 3000.0, False),
        (0, 1, 0, 0.75, -1250.5, False),
        (0, 1, 1, 0.25, 12.125, False),
        (1, 1, 0, 0.5, 0.0, False),
        (1, 1, 0, 0.5, 7.0, False),
    ],
)
ROWS = [line.split(",") for line in PLAIN.splitlines()]
GERMAN = PLAIN.replace(",", ";").replace(".", ",")


def read(text, **options):
    return read_csv(io.BytesIO(text.encode() if isinstance(text, str) else text), **options)


def table(*rows, header=HEADER):
    return "\n".join([header, *rows]) + "\n"


def joined(rows, separator=","):
    return "".join(separator.join(row) + "\n" for row in rows)


VARIANTS = {
    "plain": PLAIN,
    **{name: PLAIN.encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-be", "cp1252")},
    "crlf": PLAIN.replace("\n", "\r\n"),
    "cr": PLAIN.replace("\n", "\r"),
    "no final line end": PLAIN.rstrip(),
    "tabs": joined(ROWS, "\t"),
    "bars": joined(ROWS, " | "),
    "spaces": "# " + joined(ROWS, "   ").replace("move on", '"move on"'),
    "padding": joined(ROWS, " \t,  "),
    "no-break padding": joined(ROWS, "\xa0,"),
    "quotes": joined([[f' "{cell} " ' for cell in row] for row in ROWS]),
    "decimal commas": GERMAN,
    "quoted decimal commas": joined([[f'"{c}"'.replace(".", ",") for c in row] for row in ROWS]),
    "grouped": PLAIN.replace("-1250.5", '"-1,250.5"').replace("3000", '"3,000"'),
    "grouped by spaces": GERMAN.replace("-1250", "−1\u202f250").replace("3000", "3 000"),
    "money": PLAIN.replace("-1250.5", "($1250.50)").replace("3000", "3000 €"),
    "fractions": PLAIN.replace("0.75", "3/4").replace("0.25", "25%").replace(",0.5", ",50 %"),
    "empty rows": PLAIN.replace("\n", "\n\n,,,,\n  \n"),
    "title": 'sep=,\nMy "model, with state and action\n\n' + PLAIN,
    "remarks": "```csv\n" + PLAIN + "# that is, all\n```\n\x1a",
    "index": joined([[str(k - 1) if k else "", *row] for k, row in enumerate(ROWS)]),
    "notes": joined([[*row, '"x,\n""y"""' if k else "note"] for k, row in enumerate(ROWS)]),
    "trailing separators": PLAIN.replace("\n", ",,\n"),
    "reversed columns": joined([row[::-1] for row in ROWS]),
    "reversed rows": joined([ROWS[0], *ROWS[:0:-1]]),
    "other names": PLAIN.replace(HEADER, "IdStateFrom, ACTION ,Next State,Prob.,Reward (EUR)"),
    "short names": PLAIN.replace(HEADER, "s,a,s',p,r"),
    "decomposed accent": PLAIN.replace("é", "e\u0301", 1),
    "zero-width space": PLAIN.replace("hub", "hub\u200b", 1),
    "impossible outcome": PLAIN + "hub,wait,nowhere,0,5\n",
}


@pytest.mark.parametrize("name", VARIANTS)
def test_every_way_of_saving_gives_the_same_model(name):
    assert contents(read(VARIANTS[name])) == EXPECTED


def test_paths_and_open_files(tmp_path):
    path = tmp_path / "a b.CSV"
    path.write_text(PLAIN, "utf-8")
    for source in (path, str(path), io.StringIO("\ufeff" + PLAIN)):
        assert contents(read_csv(source)) == EXPECTED
    with pytest.raises(FileNotFoundError):
        read_csv(tmp_path / "absent.csv")
    with pytest.raises(ValueError, match="expected the path"):
        read_csv(0)
    path.write_text(table("1,1,1,,0"))
    with pytest.raises(ModelError, match=r"a b\.CSV, line 2"):
        read_csv(path)


@pytest.mark.parametrize(
    ("cells", "labels"),
    [
        (["10", "2", "1"], [1, 2, 10]),
        (["10", "-2", "0.5", "1e3", "99999999999999999999"], [-2, 0.5, 10, 1000, 10**20 - 1]),
        (["999999999", "3", "1000000000"], [3, 999999999, 1000000000]),
        (["s10", "end", "10", "s2", "9"], [9, 10, "end", "s2", "s10"]),
        (["010", "1", "01", "002"], [1, "01", "002", "010"]),
        (["NA", "EU", "'tis", "True"], ["'tis", "EU", "NA", "True"]),
    ],
)
def test_ids_become_ordered_labels(cells, labels):
    mdp = read(table(*(f"{cell},{cell},{cell},1,0" for cell in cells)))
    assert repr(list(mdp.state_labels)) == repr(list(mdp.action_labels)) == repr(labels)


def test_whole_numbers_may_be_written_as_floats():
    text = io.StringIO()
    np.savetxt(text, [[1, 0, 2, 1, 0.1], [2, 0, 1, 1, 0.2]], delimiter=",", header=HEADER)
    mdp = read(text.getvalue() + "1,1,2.0,1,0\n")
    assert repr(mdp.state_labels) == "(1, 2)"
    assert mdp.to_outcomes().reward.tolist() == [0.1, 0, 0.2]


def test_costs_are_negated():
    mdp = read(table("0,0,0,1,2.5", header=HEADER.replace("reward", "Cost")))
    assert mdp.outcomes(0, 0)[0].reward == -2.5


@pytest.mark.parametrize(("yes", "no"), [("1", "0"), ("TRUE", "False"), ("1.0", "0.0"), ("x", "")])
def test_a_terminal_state_needs_no_rows(yes, no):
    mdp = read(table(f"a,go,end,0.5,1,{yes}", f"a,go,a,0.5,0,{no}", header=HEADER + ",done"))
    assert list(mdp.state_labels) == ["a", "end"]
    assert mdp.outcomes(0, 0) == [(0.5, 0, 0, False), (0.5, 1, 1, True)]
    assert mdp.initial.tolist() == [1, 0]


def test_the_start():
    text = table(
        "1,0,5,1,0,", "5,0,1,1,0,25%", "5,1,1,1,0,", "7,0,1,1,0,3/4", header=HEADER + ",initial"
    )
    assert read(text).initial.tolist() == [0, 0.25, 0.75]
    for start in (5, "5", np.int64(5), {5: 1}, [0, 1, 0]):
        assert read(text, initial=start).initial.tolist() == [0, 1, 0]
    with pytest.raises(ModelError, match="no state has the label 2"):
        read(text, initial=2)


def test_rounded_probabilities_need_normalize():
    text = table("1,1,1,1,0", *(f"2,a,1,0.33,{k}" for k in range(3)))
    with pytest.raises(ModelError, match=r"line 3: .*state 2, action 'a'.*0\.99.*normalize=True"):
        read(text)
    found = [each.probability for each in read(text, normalize=True).outcomes(1, 1)]
    assert found == pytest.approx([1 / 3] * 3, rel=1e-15)


def test_one_of_several_models_is_selected():
    text = table("0,0,0,1,5,0", "0,0,0,1,6,1", "0,0,0,1,7,2", header=HEADER + ",idoutcome")
    for options in ({}, {"normalize": True}):
        with pytest.raises(ModelError, match=r"idoutcome column holds 3 models.*idoutcome=0"):
            read(text, **options)
    for wanted, reward in ((0, 5), ("2", 7), (np.int64(1), 6)):
        assert read(text, idoutcome=wanted).outcomes(0, 0) == [(1, 0, reward, False)]
    with pytest.raises(ModelError, match="no row has the idoutcome 3"):
        read(text, idoutcome=3)
    with pytest.raises(ModelError, match="no idoutcome column"):
        read(PLAIN, idoutcome=0)


def test_idoutcome_may_only_number_the_outcomes():
    text = table("0,0,0,0.5,5,0", "0,0,0,0.5,6,1", header=HEADER + ",idoutcome")
    assert read(text).n_outcomes == 2


@pytest.mark.parametrize(
    ("rows", "decimal", "reward"),
    [
        ("0;0;0;1;1,250", None, 1.25),
        ("0;0;0;1.0;1.250", None, 1.25),
        ("0;0;0;1,0;1.250", ",", 1250),
        ("0;0;0;1;1,250", ".", 1250),
        ("0;0;0;1,000;1,250", None, 1.25),
        ("0;0;0;1,0;1.250", None, None),
        ("0;0;0;1;1.250", None, None),
        ("0;0;0;1.0;1,250", None, None),
        ("0\t0\t0\t1\t1,250", None, None),
    ],
)
def test_thousands_are_never_guessed(rows, decimal, reward):
    text = table(rows, header=HEADER.replace(",", rows[1]))
    if reward is None:
        with pytest.raises(ModelError, match=r"line 2: .*could mean 1\.250 or 1250.*decimal="):
            read(text)
    else:
        assert read(text, decimal=decimal).outcomes(0, 0)[0].reward == reward


def test_a_named_code_page():
    data = table("склад,ждать,склад,1,0").encode("cp1251")
    assert read(data, encoding="cp1251").state_labels == ("склад",)
    with pytest.raises(ModelError, match=r"line 2: .*encoding="):
        read(data)


BAD_ROWS = {
    "0,9,0,,1": "probability cell is empty",
    "0,9,0,1,": "reward cell is empty",
    ",9,0,1,1": "state cell is empty",
    '0," ",0,1,1': "action cell is empty",
    "0,9,#N/A,1,1": "next_state cell is '#N/A'",
    "0,NaN,0,1,1": "action cell is 'NaN', which marks a missing value",
    "0,9,0,1,nan": "reward cell is 'nan'",
    "0,9,0,1,-inf": "reward cell is '-inf'",
    "0,9,0,1,1e999": "reward is inf",
    "0,9,0,1,1e200": "beyond the limit",
    "0,9,0,1,1_0": "reward cell is '1_0'",
    "0,9,0,1/0,1": "probability cell is '1/0'",
    "0,9,0,03-Jan,1": "probability cell is '03-Jan'",
    "0,9,0,-1,1": "probability is -1.0",
    "0,9,0,0,1": "sum to 0, not 1",
    "0,9,0,1": "has 4 cells.*'reward' is missing",
    "0,9,0,1,2,5": "has 6 cells.*put quotes",
    "0;9;0;1;2": "has 1 cell,",
    '0,"9,0,1,1': "never closes",
    '0,"9"x,0,1,1': "follows a closing quote",
    "0,9,end,1,1": "next state 'end' has no rows of its own.*'terminated' column",
    "#0,9,0,1,1": "commented out",
    "0," + "x" * 100_001 + ",0,1,1": "beyond the limit of 100,000",
}


@pytest.mark.parametrize("row", BAD_ROWS, ids=lambda row: row[:20])
@pytest.mark.parametrize("size", [1, 40_000])
def test_errors_give_the_line_in_small_and_large_files(row, size):
    good = [f"{state},0,0,1,0" for state in range(size)]
    text = "title\r\n\r\n" + table(*good, "", row, "0,1,0,1,0").replace("\n", "\r\n")
    with pytest.raises(ModelError, match=f"line {size + 5}: .*{BAD_ROWS[row]}"):
        read(text)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "the file is empty"),
        (table(), "line 1: the header has no rows"),
        ("0,0,0,1,5\n", "there is no header"),
        (table("0,0,0,1", header=HEADER[:-7]), "line 1: the header has no reward column"),
        (table("0,0,0,1,1,1", header=HEADER + ",cost"), "'reward' and 'cost' both"),
        (table("0,0,0,1,1,1", header=HEADER + ",termianted"), "'termianted' would be ignored"),
        (table("0,0,0,1,1,2", header=HEADER + ",done"), "line 2: the done cell is '2'"),
        (table("0,0,0,1,1,0", "0,1,0,1,1,", header=HEADER + ",done"), "line 3: .* is empty"),
        (table("0,0,0,1,1,1", "0,1,0,1,1,0", header=HEADER + ",initial"), "line 3: .*line 2"),
        (table("0,0,0,1,1,0.5", header=HEADER + ",initial"), "initial column sums to 0.5"),
        (table("0,1.1,0,1,1", "0,1.10,0,1,1"), r"line 2: .*1\.1, and elsewhere 1\.10"),
        (table('"a\nb",0,idle,1,1', "idle,0,Idle,1,1"), "line 4: .*did you mean 'idle'"),
        (table("0,0,0,1,1", "0,0,0,1,1"), r"\(lines 2, 3\) sum to 2.*repeated row"),
        (b"PK\x03\x04...", "workbook"),
        (bytes(range(256)) * 20, "line|header"),
    ],
    ids=range(15),
)
def test_bad_files(text, message):
    with pytest.raises(ModelError, match=message):
        read(text)


def test_an_oversized_file_is_refused_unread(tmp_path, monkeypatch):
    monkeypatch.setattr("rsmdp.io.csv._options.MAX_CSV_BYTES", 100)
    (tmp_path / "big.csv").write_bytes(b"PK\x03\x04" * 50)
    for source in (tmp_path / "big.csv", io.StringIO(PLAIN)):
        with pytest.raises(ModelError, match="too large"):
            read_csv(source)


def test_many_text_labels_across_blocks():
    count = 50_000
    rows = [f"s{k},go,s{(7 * k + 1) % count},1,{k}/4" for k in range(count)]
    random.Random(0).shuffle(rows)
    mdp = read(table(*rows))
    assert mdp.state_labels == tuple(f"s{k}" for k in range(count))
    assert (mdp.to_outcomes().next_state == (7 * np.arange(count) + 1) % count).all()
    assert (mdp.to_outcomes().reward == np.arange(count) / 4).all()


def test_damaged_files_give_a_model_or_a_model_error():
    rng, refused = random.Random(0), 0
    for _ in range(600):
        data = bytearray(rng.choice([PLAIN, GERMAN, VARIANTS["notes"]]).encode())
        for _ in range(rng.randint(1, 3)):
            data[rng.randrange(len(data))] = rng.choice(b'",;\t\r\n #%/.-e019\x00\xe9')
        try:
            assert read(bytes(data[: rng.choice([None, rng.randrange(len(data))])])).n_states
        except ModelError:
            refused += 1
    assert 300 < refused < 600


def test_published_models(shared_data):
    for path in set(shared_data.glob("*/*.csv")) - {shared_data / "qvbs" / "index.csv"}:
        rows = np.loadtxt(path, delimiter=",", skiprows=1, ndmin=2)
        several = rows.shape[1] == 6
        mdp = read_csv(path, idoutcome=7 if several else None)
        if several:
            rows = np.delete(rows[rows[:, 3] == 7], 3, axis=1)
        state, action, successor, probability, reward, _ = mdp.to_outcomes()
        states, actions = np.array(mdp.state_labels), np.array(mdp.action_labels)
        found = np.c_[states[state], actions[action], states[successor], probability, reward]
        expected = sorted(rows[rows[:, 3] > 0].tolist())
        np.testing.assert_allclose(sorted(found.tolist()), expected, rtol=1e-9)


def test_a_column_of_terminations_is_never_ignored():
    def read(name):
        return read_csv(io.StringIO(f"{HEADER},{name}\na,x,a,1,2,1\n"))

    assert read("dones").outcomes(0, 0)[0].terminated
    for name in ("is_final", "End", "absorbing", "done flag", "episode_end"):
        with pytest.raises(ModelError, match="would be ignored"):
            read(name)
