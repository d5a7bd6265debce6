"""What every registered environment must do."""

import inspect
import pickle
import re
import subprocess
import sys
from pathlib import Path

import gymnasium
import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env

import rsmdp
import rsmdp_envs
from tests.gym.frequencies import assert_frequencies, single_transitions, vector_transitions

CATALOGUE = rsmdp_envs.catalogue()
SECTIONS = [
    "Description",
    "Action Space",
    "Observation Space",
    "Rewards",
    "Starting State",
    "Episode End",
    "Arguments",
]
TIMED = {"rsmdp/AdmissionControl-v0", "rsmdp/Maintenance-v0"}  # tests/timed samples these.
each_id = pytest.mark.parametrize("name", CATALOGUE)


def test_the_catalogue_lists_what_is_registered():
    assert set(CATALOGUE) == {name for name in gymnasium.registry if name.startswith("rsmdp/")}
    assert len(CATALOGUE) == 18


def test_registering_is_light_and_the_module_prefix_works():
    script = (
        "import sys, rsmdp_envs; assert not {'rsmdp', 'numba'} & set(sys.modules);"
        "import gymnasium; gymnasium.make('rsmdp_envs:rsmdp/Forest-v0').reset()"
    )
    assert (
        subprocess.run([sys.executable, "-W", "error", "-c", script], check=False).returncode == 0
    )


@each_id
def test_passes_the_checker_without_warnings(name):
    check_env(gymnasium.make(name).unwrapped)


@pytest.mark.parametrize("name", sorted(CATALOGUE.keys() - TIMED))
def test_frequencies_match_the_model(name):
    mdp = rsmdp.MDP.from_env(env := gymnasium.make(name))
    assert_frequencies(mdp, single_transitions(env, 3000))
    envs = gymnasium.make_vec(name, 500)
    assert isinstance(envs, rsmdp.MDPVectorEnv)
    assert_frequencies(mdp, vector_transitions(envs, 40))


@each_id
def test_solves_at_a_mild_aversion(name):
    solution = rsmdp.solve_average(gymnasium.make(name), rsmdp.Entropic(aversion=0.1))
    assert solution.converged
    assert (solution.lower <= solution.gain).all()
    assert (solution.gain <= solution.upper).all()


@each_id
def test_is_documented_in_fixed_sections(name):
    text = inspect.getdoc(gymnasium.make(name).unwrapped)
    assert [line[3:] for line in text.splitlines() if line.startswith("## ")] == SECTIONS
    assert text.splitlines()[0] == CATALOGUE[name].summary
    listed = [line.split("``")[1] for line in text.splitlines() if line.startswith("- ``")]
    assert listed == list(CATALOGUE[name].parameters)
    limit = gymnasium.spec(name).max_episode_steps
    assert (f"time limit is {limit:,} steps" if limit else "no time limit") in text


@each_id
def test_every_state_has_its_own_text(name):
    env = gymnasium.make(name, render_mode="ansi")
    pictures = set()
    for state in range(env.observation_space.n):
        env.reset(options={"state": state})
        pictures.add(env.render().split("\n", 1)[1])
    assert len(pictures) == env.observation_space.n
    envs = gymnasium.make_vec(name, 2, render_mode="ansi")
    envs.reset()
    assert set(envs.render()) <= pictures


@each_id
def test_survives_pickling_and_its_spec_survives_json(name):
    env = gymnasium.make(name)
    twin = gymnasium.make(type(env.spec).from_json(env.spec.to_json()))
    env.reset(seed=0), twin.reset(seed=0)
    clone = pickle.loads(pickle.dumps(env))
    assert env.step(0)[:3] == twin.step(0)[:3] == clone.step(0)[:3]


@each_id
@pytest.mark.parametrize("bad", [float("nan"), float("inf"), "many", 10**400, {}, [None]])
def test_a_bad_value_of_any_parameter_is_named(name, bad):
    for parameter in CATALOGUE[name].parameters:
        with pytest.raises(rsmdp.ModelError, match=f"^{parameter}"):
            gymnasium.make(name, **{parameter: bad})


@each_id
@pytest.mark.parametrize("edge", [-1, 0, 1, 2, 1e-300])
def test_an_edge_value_gives_a_model_or_is_named(name, edge):
    for parameter in CATALOGUE[name].parameters:
        try:
            env, refusal = gymnasium.make(name, render_mode="ansi", **{parameter: edge}), ""
        except rsmdp.ModelError as error:
            env, refusal = None, str(error)
        if env is None:
            assert parameter in refusal
        else:
            env.reset(seed=0)
            assert np.isfinite(env.step(0)[1])
            assert env.render()


@pytest.mark.parametrize(
    ("name", "arguments", "message"),
    [
        ("Inventory", {"capacity": 10**6}, "capacity=1,000,000, max_order=12"),
        ("TandemQueue", {"capacity": 10**5}, "capacity=100,000 would give"),
        ("Garnet", {"n_states": 10**6, "branching": 10**3}, "branching=1,000 would give"),
        ("Garnet", {"n_states": 3}, "branching is 5"),
        ("WindyCliff", {"height": 10**4, "width": 10**4}, "height=10,000, width=10,000"),
        ("OptimalStopping", {"steps": 10**6}, "steps=1,000,000"),
        ("OptimalStopping", {"interest": 0.9}, "arbitrage"),
        ("Queue", {"arrival": 0.7}, r"arrival \+ service is 1.1"),
        ("Queue", {"service": [0.1, 0.2]}, "2 numbers, one for each in service"),
        ("Queue", {"capacty": 3}, "did you mean 'capacity'"),
        ("Forest", {"ages": 2.5}, "ages is 2.5"),
    ],
)
def test_refusals(name, arguments, message):
    with pytest.raises(rsmdp.ModelError, match=message):
        gymnasium.make(f"rsmdp/{name}-v0", **arguments)


@pytest.mark.parametrize(("limit", "expected"), [({}, [200]), ({"max_episode_steps": -1}, [])])
def test_the_time_limit_can_be_lifted(limit, expected):
    env = gymnasium.make("rsmdp/Forest-v0", **limit)
    envs = gymnasium.make_vec("rsmdp/Forest-v0", 2, **limit)
    env.reset(), envs.reset()
    assert [step for step in range(1, 300) if env.step(0)[3]][:1] == expected
    assert [step for step in range(1, 300) if envs.step([0, 0])[3].all()] == expected


def test_gymnasiums_own_vectorisation_works_too():
    envs = gymnasium.make_vec("rsmdp/Inventory-v0", 3, vectorization_mode="sync", capacity=4)
    assert envs.reset(seed=0)[1]["action_mask"].tolist() == [[1] * 5] * 3


def test_the_grid_image_marks_the_walker():
    env = gymnasium.make("rsmdp/WindyCliff-v0", render_mode="rgb_array", wind=0)
    env.reset()
    before = env.render()
    env.step(0)
    assert before.shape == (5 * 48, 8 * 48, 3)
    changed = np.argwhere((before != env.render()).any(axis=2)) // 48
    assert set(map(tuple, changed.tolist())) == {(4, 0), (3, 0)}


def listed_optima():
    """Yield each entry of the manual's table. Those of Trading's shortfall take seconds."""
    page = (Path(__file__).parents[2] / "docs" / "environments.md").read_text("utf-8")
    for name, *values in re.findall(
        r"^\| `(\w+)` \| (\S+\d) \| (\S+\d) \| (\S+\d) \|$", page, re.M
    ):
        for measure, value in zip(("mean", "es:0.2", "es:0.05"), values, strict=True):
            is_slow = name == "Trading" and measure != "mean"
            marks = [pytest.mark.exhaustive] if is_slow else []
            yield pytest.param(name, measure, float(value), marks=marks)


@pytest.mark.parametrize(("name", "measure", "value"), list(listed_optima()))
def test_the_bounds_prove_the_manuals_optima(name, measure, value):
    solution = rsmdp.solve_static(gymnasium.make(f"rsmdp/{name}-v0"), measure)
    assert round(solution.lower, 4) == value == round(solution.upper, 4)
