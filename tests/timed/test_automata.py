"""Markov automata, against closed forms and against the chains left by folding instant steps."""

import math

import numpy as np
import pytest

import rsmdp
from rsmdp import Entropic, ModelError, TimedMDP
from tests.io.samples import folder
from tests.solvers import oracles as discrete
from tests.timed import oracles
from tests.timed.test_solvers import assert_encloses


def repairs(state, action):
    """It fails at rate 2. A sure repair costs 1; a cheap one costs 0.1, and may need a wait."""
    if state == "up":
        yield 2, "down", 0
    elif state == "waiting":
        yield 4, "up", 0
    elif action == "sure":
        yield 1, "up", -1
    else:
        yield from [(0.5, "up", -0.1), (0.5, "waiting", -0.1)]


MACHINE = TimedMDP.from_function(
    repairs,
    "up",
    lambda state: ["sure", "cheap"] if state == "down" else ["run"],
    reward_rate={"up": 3, "down": 99, "waiting": -5},
    instant=lambda state, _: state == "down",
)
# Each try costs 1 and succeeds with chance 1/4. The work that follows ends at rate 2.
RETRIES = TimedMDP.from_rates(
    state=[0, 0, 1],
    action=0,
    next_state=[0, 1, 0],
    rate=[0.75, 0.25, 2],
    reward=[-1, -1, 0],
    reward_rate=-3,
    terminated=[False, False, True],
    initial=0,
    instant=[True, True, False],
)


def random_automaton(seed, family, cycles):
    """Without ``cycles``, an instant action only leads to later states."""
    random = np.random.default_rng(seed)
    state, action, after, chance, reward, ends = list(
        discrete.random_columns(seed, family).values()
    )[:6]
    size = max(state.max(), after.max()) + 1
    row = state * (action.max() + 1) + action
    goes_on = (after > state) & ~ends
    may_be_instant = np.bincount(row, goes_on) > 0 if cycles else np.bincount(row, ~goes_on) == 0
    instant = (may_be_instant & (random.random(row.max() + 1) < 0.8))[row]
    rate = np.where(instant, chance, chance * random.choice([0.1, 1, 7], len(chance)))
    paid = random.normal(size=(size, action.max() + 1)).round(1)
    return TimedMDP.from_rates(state, action, after, rate, reward, paid, ends, instant=instant)


def folded(model, policy, a):
    """Return the matrices of one policy's timed states, with the instant steps solved for."""
    o, matrix = model.to_outcomes(), oracles.matrices(model, policy)
    instant = model.instant[np.arange(model.n_states), policy]
    weights = matrix(o.rate * np.exp(-a * o.reward))
    passing = np.linalg.inv(np.eye(model.n_states) - weights * instant[:, None])
    entering = passing[:, ~instant]
    flow = o.reward_rate[np.arange(model.n_states), policy]
    paid = matrix(o.rate * o.reward).sum(axis=1)
    mean_flow = flow + paid + weights @ passing @ (paid * instant)
    leaving = matrix(o.rate).sum(axis=1)
    generator = weights[~instant] @ entering - np.diag((leaving + a * flow)[~instant])
    return generator, mean_flow[~instant], entering


def explodes(model, policy, a):
    """Whether the tilted weights of the instant steps sum to infinity."""
    o = model.to_outcomes()
    instant = model.instant[np.arange(model.n_states), policy]
    weights = oracles.matrices(model, policy)(o.rate * np.exp(-a * o.reward))
    return np.abs(np.linalg.eigvals(weights * instant[:, None])).max() >= 1


def gains(model, policy, a):
    generator, mean_flow, entering = folded(model, policy, a)
    size = len(generator)
    if not a:
        limit = np.eye(size) + generator / (1 + 2 * np.abs(generator).max())
        for _ in range(60):
            limit = limit @ limit
            limit /= limit.sum(axis=1, keepdims=True)
        return entering @ limit @ mean_flow
    reach = np.linalg.matrix_power((np.abs(generator) > 1e-13) + np.eye(size), size) > 0
    classes = reach & reach.T
    own = [-np.linalg.eigvals(generator[np.ix_(c, c)]).real.max() / a for c in classes]
    seen = np.where((entering > 1e-13) @ reach, own, np.nan)
    return np.nanmin(seen, axis=1) if a > 0 else np.nanmax(seen, axis=1)


def discounted(model, policy, discount):
    o, size = model.to_outcomes(), model.n_states
    own, moves = policy[o.state] == o.action, np.zeros((size, size))
    np.add.at(moves, (o.state, o.next_state), o.rate * own * ~o.terminated)
    timed = ~model.instant[np.arange(size), policy]
    leaving = np.bincount(o.state, o.rate * own) - timed * math.log(discount)
    paid = np.bincount(o.state, o.rate * o.reward * own) + o.reward_rate[np.arange(size), policy]
    return np.linalg.solve(np.diag(leaving) - moves, paid)


@pytest.mark.parametrize(
    "seeds", [range(1), pytest.param(range(1, 40), marks=pytest.mark.exhaustive)]
)
@pytest.mark.parametrize("family", discrete.FAMILIES)
@pytest.mark.parametrize("cycles", [False, True])
def test_against_enumeration(cycles, family, seeds):
    for seed in seeds:
        model = random_automaton(seed, family, cycles)
        for a in (0, 0.3, -0.7):
            if any(explodes(model, each, a) for each in oracles.policies(model)):
                continue
            solution = rsmdp.solve_average(model, Entropic(aversion=a))
            best = np.max([gains(model, each, a) for each in oracles.policies(model)], axis=0)
            assert_encloses(solution, best, gains(model, solution.policy, a))
        solution = rsmdp.solve_discounted(model, discount=0.8)
        best = np.max([discounted(model, each, 0.8) for each in oracles.policies(model)], axis=0)
        assert_encloses(solution, best, discounted(model, solution.policy, 0.8))


def totals(model, policy, a):
    """Solve for the mean of ``exp(−a · total)``. Where that is infinite, return None."""
    o, size = model.to_outcomes(), model.n_states
    if not a:
        return discounted(model, policy, 1)
    own, moves = policy[o.state] == o.action, np.zeros((size, size))
    weights = o.rate * own * np.exp(-a * o.reward)
    np.add.at(moves, (o.state, o.next_state), weights * ~o.terminated)
    leaving = np.bincount(o.state, o.rate * own) + a * o.reward_rate[np.arange(size), policy]
    if leaving.min() <= 0 or np.abs(np.linalg.eigvals(moves / leaving[:, None])).max() >= 1:
        return None
    ending = np.bincount(o.state, weights * o.terminated)
    return -np.log(np.linalg.solve(np.diag(leaving) - moves, ending)) / a


@pytest.mark.parametrize(
    "seeds", [range(1), pytest.param(range(1, 40), marks=pytest.mark.exhaustive)]
)
@pytest.mark.parametrize("family", discrete.FAMILIES)
def test_totals_against_enumeration(family, seeds):
    for seed in seeds:
        model = random_automaton(seed, family, cycles=True)
        # Every action with rates also ends the process, at rate 3.
        o = model.to_outcomes()
        state, action = np.nonzero(model.available & ~model.instant)
        ends = np.broadcast_arrays(state, action, state, 3, 0, True, False)
        jumps = *o[:5], o.terminated, model.instant[o.state, o.action]
        *columns, terminated, instant = map(np.append, jumps, ends)
        model = TimedMDP.from_rates(*columns, o.reward_rate, terminated, instant=instant)
        for a in (0, 0.1, -0.1):
            values = [totals(model, each, a) for each in oracles.policies(model)]
            if all(each is not None for each in values):
                solution = rsmdp.solve_total(model, Entropic(aversion=a))
                assert_encloses(solution, np.max(values, axis=0), totals(model, solution.policy, a))


@pytest.mark.parametrize("a", [0, 1e-9, 0.2, 1, -0.5])
def test_the_machine_in_the_long_run(a):
    """A sure repair makes a Poisson stream of costs. A cheap one gives two states."""
    if abs(a) < 1e-6:
        sure, cheap = 1, (3 - 0.2) * 0.8 - 5 * 0.2
    else:
        sure = 3 - 2 * math.expm1(a) / a
        tilt = math.exp(0.1 * a)
        cheap = -np.linalg.eigvals([[tilt - 2 - 3 * a, tilt], [4, 5 * a - 4]]).real.max() / a
    measure = Entropic(aversion=a)
    solution = rsmdp.solve_average(MACHINE, measure)
    assert solution.gain[0] == pytest.approx(max(sure, cheap), rel=1e-7)
    assert rsmdp.verify(MACHINE, measure, solution)
    policy = {"up": "run", "waiting": "run", "down": "sure"}
    assert rsmdp.evaluate(MACHINE, policy, measure).gain[0] == pytest.approx(sure, rel=1e-7)


def test_a_random_policy_draws_at_once():
    policy = MACHINE.available / MACHINE.available.sum(axis=1, keepdims=True)
    per_failure = 3 / 2 - 0.55 - 5 / 16
    gain = rsmdp.evaluate(MACHINE, policy).gain
    np.testing.assert_allclose(gain, per_failure / (1 / 2 + 1 / 16), 1e-7)


@pytest.mark.parametrize("a", [0, 0.1, -2, 0.3])
def test_the_total_of_retries(a):
    """The tries are geometric, and worth −inf once e^a · 3/4 reaches 1."""
    if not a:
        truth = -4 - 3 / 2
    elif 0.75 * math.exp(a) < 1:
        truth = -math.log(0.25 / (math.exp(-a) - 0.75) * 2 / (2 - 3 * a)) / a
    else:
        truth = -math.inf
    solution = rsmdp.solve_total(RETRIES, Entropic(aversion=a))
    assert solution.lower[0] <= truth <= solution.upper[0]
    assert solution.value[0] == pytest.approx(truth, rel=1e-8)


@pytest.mark.parametrize("a", [0, 0.1, 0.287, -2])
def test_retries_in_the_long_run(a):
    """Each piece of work ends with the cost of the tries for the next."""
    truth = -3 - 2 * ((0.25 / (math.exp(-a) - 0.75) - 1) / a if a else 4)
    solution = rsmdp.solve_average(RETRIES, Entropic(aversion=a))
    assert_encloses(solution, np.full(2, truth), truth)


def test_retries_that_are_worth_minus_infinity():
    with pytest.raises(ModelError, match=r"state 0 leads to a cycle that takes no time"):
        rsmdp.solve_average(RETRIES, "entropic:0.3")


def stiff_ring(size, instant):
    """A tour of fast and slow stays, each of which may end in a jump home."""
    random = np.random.default_rng(size)
    here = np.arange(size)
    at_once = instant & (here % 3 == 1)
    rate = np.where(at_once, 0.5, 10 ** random.uniform(-2, 2, size))
    ahead = np.column_stack([here + 1, np.where(at_once, here + 2, 0)]) % size
    ends = np.column_stack([here == size - 1, np.zeros(size, bool)])
    return TimedMDP.from_rates(
        here.repeat(2),
        0,
        ahead.ravel(),
        rate.repeat(2),
        random.normal(size=2 * size),
        random.normal(size=size),
        ends.ravel(),
        initial=5,
        instant=at_once.repeat(2),
    )


@pytest.mark.parametrize("instant", [False, True])
def test_a_large_stiff_model_takes_few_sweeps(instant):
    model = stiff_ring(1002, instant)
    generator, mean_flow, _ = folded(model, np.zeros(1002, int), 0)
    generator[:, 0] = 1
    truth = np.linalg.solve(generator, mean_flow)[0]
    solution = rsmdp.solve_average(model)
    assert_encloses(solution, np.full(1002, truth), truth)
    assert solution.iterations < 150
    assert len(solution.history) in (0, solution.iterations)
    assert rsmdp.verify(model, None, solution)
    assert rsmdp.solve_average(model, max_iterations=12, strict=False).iterations <= 12


def test_the_least_time_beside_a_dead_end():
    """Action 0 passes 50 stages at rate 3. Action 1 is quick, but may get stuck for ever."""
    stages = np.arange(3, 53)
    model = TimedMDP.from_rates(
        state=[0, 0, 0, 1, 2, *stages],
        action=[0, 1, 1, *np.zeros(52, int)],
        next_state=[3, 52, 1, 2, 1, *(stages + 1)],
        rate=[1, 0.5, 0.5, 1, 7, *np.full(50, 3)],
        reward_rate=1,
        terminated=np.arange(55) == 54,
        instant=np.arange(55) < 4,
        minimize=True,
    )
    solution = rsmdp.solve_total(model)
    assert (solution.upper[1:3] == -np.inf).all()
    assert solution.lower[0] <= -50 / 3 <= solution.upper[0]
    assert solution.value[0] == pytest.approx(-50 / 3, rel=1e-9)


def test_simulation_and_environments_spend_no_time_on_an_instant_action():
    runs = rsmdp.simulate(RETRIES, [0, 0], episodes=20_000)
    assert runs.elapsed.mean() == pytest.approx(1 / 2, rel=0.03)
    assert runs.returns.mean() == pytest.approx(-5.5, rel=0.03)
    runs = rsmdp.simulate(RETRIES, [0, 0], episodes=200, horizon=50, restart=True)
    assert runs.returns.mean() / 50 == pytest.approx(-11, rel=0.03)

    env = rsmdp.MDPEnv(RETRIES)
    env.reset(seed=0)
    _, reward, _, _, info = env.step(0)
    assert (reward, info["duration"]) == (-1, 0)


def test_a_cycle_that_takes_no_time_is_refused():
    with pytest.raises(ModelError, match=r"'go'.*cycle that takes no time, through 'a'.* 'b'"):
        TimedMDP.from_rates(
            ["a", "a", "b"], ["go", "wait", "go"], ["b", "a", "a"], 1, instant=[1, 0, 1]
        )
    at_once = TimedMDP.from_rates(0, 0, 0, 1, 5, terminated=True, instant=True)
    assert rsmdp.solve_total(at_once).value[0] == pytest.approx(5)
    with pytest.raises(ModelError, match=r"takes no time, through 0 and a restart"):
        rsmdp.solve_average(at_once)
    with pytest.raises(ModelError, match="and a restart"):
        rsmdp.simulate(at_once, [0], horizon=1, restart=True)


@pytest.mark.parametrize(
    ("rate", "instant", "message"),
    [
        ([2, 1, 1], [1, 1, 0], "probabilities in place of rates, but they sum to 3"),
        ([0, 0, 1], [1, 1, 0], "sum to 0"),
        ([0.5, 0.5, 1], [1, 0, 0], "instant flag is both"),
        ([0.5, 0.5, 1], [2, 2, 0], "expected true or false"),
        ([0.5, 0.5, 1], [np.nan, np.nan, 0], "instant"),
        ([0.5, 0.5, 1], [1, 0], "same length"),
        ([0.5, 0.5, 1], lambda state: True, "function of a state and an action"),
    ],
)
def test_bad_instant_actions(rate, instant, message):
    with pytest.raises(ModelError, match=message):
        TimedMDP.from_rates([0, 0, 1], 0, [1, 1, 0], rate, instant=instant)


def assert_same(model, other):
    for ours, theirs in zip(model.to_outcomes(), other.to_outcomes(), strict=True):
        np.testing.assert_array_equal(ours, theirs)


@pytest.mark.parametrize("model", [MACHINE, RETRIES])
def test_round_trips(model, tmp_path):
    assert_same(model, TimedMDP.from_rates(*model.to_outcomes()))
    rsmdp.save(model, tmp_path / "m.npz")
    assert_same(model, rsmdp.load(tmp_path / "m.npz"))
    with np.load(tmp_path / "m.npz") as entries:
        assert entries["format_version"] == 3
    rsmdp.write_csv(model, tmp_path / "m.csv")
    assert_same(model, rsmdp.read(tmp_path / "m.csv"))
    pytest.importorskip("pandas")
    assert_same(model, TimedMDP.from_frame(model.to_frame()))


def test_a_table_may_spell_its_flags(tmp_path):
    lines = ["state,action,next_state,rate,reward,Instant", "a,x,b,2,0,no", "b,x,a,1,-3,TRUE"]
    (tmp_path / "m.csv").write_text("\n".join(lines))
    assert rsmdp.solve_average(rsmdp.read(tmp_path / "m.csv")).gain[0] == pytest.approx(-6)
    (tmp_path / "m.csv").write_text("state,action,next_state,rate_or_probability,reward\na,x,a,1,0")
    with pytest.raises(ModelError, match="no instant column"):
        rsmdp.read(tmp_path / "m.csv")


def test_a_stored_automaton_still_loads():
    assert_same(rsmdp.load(folder(3) / "automaton.npz"), RETRIES)
