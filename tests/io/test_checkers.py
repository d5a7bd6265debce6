"""The dialects of model checkers' files, and questions about them, with values in closed form."""

import io
import json

import numpy as np
import pytest

import rsmdp
from rsmdp import ModelError
from rsmdp.cli import main
from tests.io.formats import AUTOMATA, AUTOMATON_DRN, CHECKERS, DRN, STORM_AUTOMATON, umb

GOAL = '# Labels\n0="init" 1="goal"\n0: 0\n1: 1\n'


def read(source, **question):
    if isinstance(source, str | bytes):
        source = io.StringIO(source) if isinstance(source, str) else io.BytesIO(source)
    return rsmdp.read(source, **question)


def total(source, measure="mean", **question):
    model = read(source, **question)
    return (-1 if model.minimize else 1) * rsmdp.solve_total(model, measure).start_value


def gain(source, **question):
    return rsmdp.solve_average(read(source, **question)).gain[0]


def written(folder, files):
    for name, text in files.items():
        (folder / name).write_text(text)
    return folder / next(iter(files))


def chain_with_rewards(transitions, rewards):
    """State 0 moves to the goal by several transitions."""
    return (
        f"2 {len(transitions) + 1}\n"
        + "".join(f"0 1 {each}\n" for each in transitions)
        + f"1 1 1\n{GOAL}# Transition rewards\n2 {len(rewards)}\n"
        + "".join(f"0 1 {each}\n" for each in rewards)
    )


@pytest.mark.parametrize(
    ("transitions", "rewards", "mean", "worst"),
    [
        (["0.25 a", "0.75 b"], ["2", "4"], 3.5, 2),
        (["0.25 a", "0.75 b"], ["4 b"], 3, 0),
        (["0.5 a", "0.5 b"], ["4"], 2, 0),
        (["1"], ["4", "4"], 4, 4),
    ],
)
def test_parallel_transitions_pay_their_own_rewards(transitions, rewards, mean, worst):
    text = chain_with_rewards(transitions, rewards)
    assert total(text, reward=1, target="goal") == pytest.approx(mean)
    assert total(text, "worst", reward=1, target="goal") == pytest.approx(worst)


@pytest.mark.parametrize(("transitions", "rewards"), [([".25", ".75"], ["4"]), (["1"], ["2", "4"])])
def test_parallel_rewards_are_not_guessed(transitions, rewards):
    with pytest.raises(ModelError, match="from 0 to 1, and does not say which pays what"):
        read(chain_with_rewards(transitions, rewards), reward=1, target="goal")


def test_rows_of_rewards_are_not_guessed():
    text = f"2 3 3\n0 1:1\n0 1:1\n1 1:1\n{GOAL}# Transition rewards\n2 3 1\n0 5:1\n"
    with pytest.raises(ModelError, match="2 choices but 1 row of rewards"):
        read(text, reward=1, target="goal")
    model = read(text.replace("0 5:1", "0\n0 5:1"), reward=1, target="goal")
    assert model.to_outcomes().reward.tolist() == [0, 5, 0]


@pytest.mark.parametrize(
    ("names", "first", "second"),
    [(" ", "1", "2"), ("", "1", "2"), ("fuel ", "1", "fuel"), ("fuel", "1", "2"), (" a", "a", "2")],
)
def test_prism_lists_its_last_reward_first(names, first, second):
    text = (
        f"// Exported by prism\n@type: DTMC\n@reward_models\n{names}\n@model\n"
        "state 0 [40, 4] init\naction 0 [0, 0]\n1 : 1\nstate 1 [0, 0] goal\naction 0 [0, 0]\n1 : 1"
    )
    assert total(text, reward=first, target="goal") == pytest.approx(4)
    assert total(text.replace(" by ", "\xa0by "), reward=second, target="goal") == pytest.approx(40)


def test_storms_dialect(tmp_path):
    files = {
        "m.tra": "mdp\n0 0 0 0.5 \n0 0 1 0.5\n0 1 1 1 jump\n",
        "m.lab": "#DECLARATION\ninit goal\n#END\n0 init\n1 goal\n",
        "m.trans.rew": "0 0 0 2\n0 1 1 3\n",
        "m.steps.state.rew": "0 1\n",
    }
    path = written(tmp_path, files)
    assert total(path, reward="1", target="goal", minimize=True) == pytest.approx(2)
    assert total(path, reward="default", target="goal") == pytest.approx(3)
    assert total(tmp_path / "m.steps.state.rew", reward="steps", target="goal") == pytest.approx(2)


def test_a_reward_that_is_zero_everywhere_is_pointed_out():
    with pytest.warns(UserWarning, match="'fuel' is zero everywhere"):
        read(DRN.replace("[0, 7]", "[0, 0]"), reward="fuel", target="goal")


@pytest.mark.parametrize(
    "text",
    [
        '# Transitions (CTMC)\n2 2\n0 1 1\n1 0 3 mend\n# Labels\n0="init" 1="up"\n0: 0 1\n',
        "@type: CTMC\n@model\nstate 0 !1 init up\naction 0\n1 : 1\nstate 1 !3\naction 0\n0 : 3\n",
    ],
)
def test_a_chain_in_continuous_time(text):
    """It fails at rate 1, and is mended at rate 3."""
    assert gain(text, reward="up") == pytest.approx(3 / 4)
    assert total(text, reward="time", target="up", initial=1) == pytest.approx(1 / 3)
    assert total(text, target="up") == pytest.approx(1)
    with pytest.raises(ModelError, match="continuous time, which cannot have further costs"):
        read(text, reward="time", costs=["up"])


def test_rates_without_a_heading_are_pointed_out():
    with pytest.warns(UserWarning, match="read as the rates"):
        model = read("2 2\n0 1 4.5\n1 0 3\n", reward="time")
    assert model.to_outcomes().rate.tolist() == [4.5, 3]
    assert read("ctmc\n0 1 4.5\n", reward="time").to_outcomes().rate.tolist() == [4.5, 0]


@pytest.mark.parametrize("name", [*AUTOMATA, "storm"])
def test_a_markov_automaton(name, tmp_path):
    source = AUTOMATA.get(name) or written(tmp_path, STORM_AUTOMATON)
    for reward, least, most in (("time", 0.5, 2), ("cost", 5, 8)):
        assert total(source, reward=reward, target="goal", minimize=True) == pytest.approx(least)
        assert total(source, reward=reward, target="goal") == pytest.approx(most)
    # An exponential time of rate 2 has the certainty equivalent log(2 / (2 - a)) / a.
    found = total(source, "entropic:1", reward="time", target="goal", minimize=True)
    assert found == pytest.approx(np.log(2))
    assert gain(source, reward="goal") == pytest.approx(1)


def test_an_automaton_in_which_time_can_stand_still_is_refused():
    with pytest.raises(ModelError, match="takes no time"):
        read(AUTOMATON_DRN.replace("\t\t2 : 1", "\t\t0 : 1"), reward="time")


@pytest.mark.parametrize("rows", ["0 1 [0.2, 0.6]\n0 2 [0.3,0.7]", "0 [0.2,0.6]:1 [0.3,0.7]:2"])
def test_intervals_among_transitions(rows):
    text = f"# Transitions (IDTMC)\n3 2\n{rows}\n{GOAL}"
    assert total(text, target="goal") == pytest.approx(0.3)
    assert total(text, target="goal", minimize=True) == pytest.approx(0.6)


def test_intervals_in_umb():
    ends = [1, 1, 0.25, 0.25, 0.25, 0.5, 0.25, 0.5, 1, 1, 1, 1]
    kind = {"branch-probability-type": {"type": "double-interval"}}
    data = umb({"branch-to-probability.bin": ends}, **kind)
    assert total(data, target="a trap") == pytest.approx(1 / 3)
    pairs = [(int(4 * end), 4) for end in ends]
    wide = b"".join(number.to_bytes(16, "little") for pair in pairs for number in pair)
    kind = {"branch-probability-type": {"type": "rational-interval", "size": 512}}
    model = read(umb({"branch-to-probability.bin": wide}, **kind), target="a trap")
    assert rsmdp.solve_total(model.with_ambiguity(model.ambiguity, optimistic=True)).value[
        0
    ] == pytest.approx(2 / 3)


def test_umbs_defaults():
    omitted = ["annotations/rewards/time/choices/values.bin", "actions/choices/values.bin"]
    members = dict.fromkeys(omitted) | {"actions/choices/string-mapping.bin": [0, 9]}
    data = umb(members, **{"#choice-actions": 1})
    assert total(data, reward="time", target="goal", minimize=True) == pytest.approx(1)
    assert read(data, target="goal").action_labels == ("saferisky", "saferisky (2)")


def test_what_was_cut_off_is_not_taken_for_zeros():
    data = CHECKERS["umb"]
    with pytest.raises(ModelError, match="truncated"):
        read(data[: data.index(b"annotations/rewards/fuel")], reward="fuel")


def test_the_line_of_initial_states():
    assert read("3 2\n- 1 -\n- 2 -\n0 1 1\n1 2 1\n", reward="time").initial.tolist() == [
        0,
        0.5,
        0.5,
    ]


def test_the_order_of_the_lines_does_not_matter():
    lines = ["0 0 1 0.5 b", "0 0 0 0.5 b", "0 0 2 0 b", "0 1 1 1 a", "1 0 0 1"]
    for order in (lines, lines[::-1]):
        outcomes = read("\n".join(["3 3 5", *order]), reward="time").to_outcomes()
        assert outcomes.action.tolist() == [1, 2, 2, 0, 0]
        assert outcomes.next_state.tolist() == [1, 0, 1, 0, 2]


# "short" reaches the goal in a step, or else passes the rough state 2 and starts again. "long"
# takes 4. So the short way takes 3 on average, and is rough with probability 1/2.
ROUTES = """@type: MDP
@reward_models
time
@model
state 0 [1] init
action short [0]
1 : 0.5
2 : 0.5
action long [3]
1 : 1
state 1 [0] goal
action 0 [0]
1 : 1
state 2 [1] rough
action 0 [0]
0 : 1
"""


def test_a_label_as_the_reward_pays_while_it_holds():
    assert total(ROUTES, reward="rough", target="goal") == pytest.approx(1)
    assert total(ROUTES, reward="rough|init", target="goal") == pytest.approx(3)


def test_a_label_as_a_cost_is_the_chance_of_reaching_it():
    model = read(DRN, reward="time", target="goal", minimize=True, costs=["a trap"])
    assert model.n_states == 3
    # "risky" takes 4/3, and is trapped with probability 1/3. Half of that may be had.
    solution = rsmdp.solve_constrained(model, limits={"a trap": 1 / 6}, total=True)
    assert -solution.start_value == pytest.approx((4 / 3 + 3) / 2)


def test_a_second_visit_to_a_label_does_not_count():
    question = {"reward": "time", "target": "goal", "minimize": True, "costs": ["rough"]}
    model = read(ROUTES, **question)
    assert model.state_variables == ("state", "reached rough")
    solution = rsmdp.solve_constrained(model, limits={"rough": 0.25}, total=True)
    assert -solution.start_value == pytest.approx((3 + 4) / 2)
    with pytest.raises(rsmdp.InfeasibleError):
        rsmdp.solve_constrained(
            read(ROUTES, initial=2, **question), limits={"rough": 0.9}, total=True
        )


def test_several_objectives_on_the_command_line(tmp_path, capsys):
    path = str(written(tmp_path, {"m.drn": ROUTES}))
    flags = ["solve", path, "--reward", "time", "--target", "goal", "--json"]
    assert main([*flags, "--at-least", "rough>=0.125"]) == 0
    # One try of the short way and then the long one takes 3.5, and is rough half of the time.
    assert json.loads(capsys.readouterr().out)["value"] == pytest.approx(4 - 0.5 / 4)
    assert main([*flags, "--minimize", "--limit", "rough=0.25", "--at-least", "goal=1"]) == 0
    assert json.loads(capsys.readouterr().out)["value"] == pytest.approx(-3.5)
    assert main([*flags, "--limit", "rough>=0.1"]) == 2
    assert "use --at-least" in capsys.readouterr().err
    assert main(["solve", path, "--reward", "goal", "--limit", "rough=0.1"]) == 0
    assert "in the long run its average is 0" in capsys.readouterr().err
