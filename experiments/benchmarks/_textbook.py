"""Families of textbook models, each at any size, for the search for cliffs.

A family is a function from a rough number of states to a model. The models of `EPISODIC` end, at a
goal; those of `CONTINUING` go on for ever.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy import stats

import rsmdp

Family = Callable[[int], rsmdp.MDP]
_COMPASS = np.array([(0, 1), (1, 0), (0, -1), (-1, 0)])


class _Step(NamedTuple):
    """For every state, action and value of the noise: what follows, and how likely it is."""

    after: Sequence[ArrayLike] | np.ndarray
    chance: ArrayLike
    reward: ArrayLike
    ends: ArrayLike = False
    available: ArrayLike = True


def _everything(shape: Sequence[int], n_actions: int, n_noises: int) -> np.ndarray:
    """Return the state's variables, the action and the noise, in all combinations."""
    return np.indices((*shape, n_actions, n_noises), np.int32).reshape(len(shape) + 2, -1)


def _model(shape: Sequence[int], given: np.ndarray, step: _Step, start: int = 0) -> rsmdp.MDP:
    """Build the model. A variable that leaves its range stops at the edge."""
    *variables, action, _ = given
    state = np.ravel_multi_index(variables, shape)
    after = np.ravel_multi_index(np.broadcast_arrays(*step.after), shape, mode="clip")
    kept = np.broadcast_to(step.available, state.shape)
    columns = np.broadcast_arrays(state, action, after, step.chance, step.reward, step.ends)
    state, action, after, chance, reward, ends = (column[kept] for column in columns)
    return rsmdp.MDP.from_outcomes(state, action, after, chance, reward, ends, initial=start)


def _side(size: int, dimensions: int) -> int:
    return max(round(size ** (1 / dimensions)), 3)


def grid(size: int) -> rsmdp.MDP:
    """From corner to corner, at cost 1 a step. One move in five goes astray."""
    n = _side(size, 2)
    given = x, y, wanted, went = _everything((n, n), 4, 4)
    x, y = (x + _COMPASS[went, 0]).clip(0, n - 1), (y + _COMPASS[went, 1]).clip(0, n - 1)
    chance = np.where(wanted == went, 0.8, 0.2 / 3)
    return _model((n, n), given, _Step((x, y), chance, -1.0, (x == n - 1) & (y == n - 1)))


def cube(size: int) -> rsmdp.MDP:
    """The same in three dimensions, with costs that vary from cell to cell."""
    n = _side(size, 3)
    given = _everything((n, n, n), 6, 6)
    *place, wanted, went = given
    moves = np.vstack([np.eye(3, dtype=int), -np.eye(3, dtype=int)])
    cost = np.random.default_rng(0).uniform(0.5, 1.5, (n, n, n))[tuple(place)]
    after = (np.array(place) + moves[went].T).clip(0, n - 1)
    chance = np.where(wanted == went, 0.7, 0.06)
    return _model((n, n, n), given, _Step(after, chance, -cost, (after == n - 1).all(axis=0)))


def lake(size: int) -> rsmdp.MDP:
    """Gymnasium's frozen lake, with one hole in a hundred cells. Only the goal pays."""
    n = _side(size, 2)
    given = x, y, wanted, slip = _everything((n, n), 4, 3)
    went = (wanted + slip - 1) % 4
    x, y = (x + _COMPASS[went, 0]).clip(0, n - 1), (y + _COMPASS[went, 1]).clip(0, n - 1)
    is_hole = np.random.default_rng(0).random((n, n)) < 0.01
    at_goal = (x == n - 1) & (y == n - 1)
    return _model((n, n), given, _Step((x, y), 1 / 3, at_goal * 1.0, at_goal | is_hole[x, y]))


def maze(size: int) -> rsmdp.MDP:
    """A slippery grid with long walls, a prize at the goal, and pits that cost 20."""
    n = _side(size, 2)
    given = x0, y0, wanted, slip = _everything((n, n), 4, 3)
    went = (wanted + slip - 1) % 4
    x, y = (x0 + _COMPASS[went, 0]).clip(0, n - 1), (y0 + _COMPASS[went, 1]).clip(0, n - 1)
    random = np.random.default_rng(0)
    is_wall = (np.arange(n)[:, None] % 8 == 4) & (random.random((n, n)) < 0.85)
    is_wall[:, n // 2] = False
    is_pit = random.random((n, n)) < 0.02
    blocked = is_wall[x, y]
    x, y = np.where(blocked, x0, x), np.where(blocked, y0, y)
    at_goal = (x == n - 1) & (y == n - 1)
    reward = 50.0 * at_goal - 20.0 * is_pit[x, y] - 0.2
    return _model((n, n), given, _Step((x, y), np.array([0.1, 0.8, 0.1])[slip], reward, at_goal))


def racetrack(size: int) -> rsmdp.MDP:
    """Steer round a corner by accelerating, which fails one time in ten. A crash restarts."""
    n = _side(size // 25, 2) + 3
    shape = n, n, 5, 5
    given = x, y, vx, vy, push, fails = _everything(shape, 9, 2)
    vx = (vx + (push // 3 - 1) * (1 - fails)).clip(0, 4)
    vy = (vy + (push % 3 - 1) * (1 - fails)).clip(0, 4)
    x, y = x + vx - 1, y + vy - 1
    finishes = (y >= n - 1) & (x >= n // 2) & (x < n)
    on_track = (x >= 0) & (y >= 0) & (x < n) & (y < n) & ((y < n // 2) | (x >= n // 2))
    at_start = 0, 0, 1, 1
    after = np.where(on_track, [x, y, vx, vy], np.array(at_start)[:, None])
    start = int(np.ravel_multi_index(at_start, shape))
    return _model(shape, given, _Step(after, np.where(fails, 0.1, 0.9), -1.0, finishes), start)


def stopping(size: int) -> rsmdp.MDP:
    """Sell at the better of two prices that move at random, or pay to wait."""
    n = _side(size, 2)
    given = x, y, sells, went = _everything((n, n), 2, 4)
    reward = np.where(sells, 10.0 * np.maximum(x, y) / n, -0.1 / n)
    step = _Step((x + _COMPASS[went, 0], y + _COMPASS[went, 1]), 0.25, reward, sells == 1)
    return _model((n, n), given, step, n * (n // 2) + n // 2)


def epidemic(size: int) -> rsmdp.MDP:
    """Susceptible and infected people, until the last recovers. Distancing costs, and helps."""
    n = _side(size, 2)
    given = healthy, ill, distancing, event = _everything((n, n), 3, 3)
    infections = 2.0 * (1 - 0.4 * distancing) * healthy / n
    rates = np.array([infections, np.ones(len(ill)), 0.1 * (1 - healthy / n)])
    chance = rates[event, np.arange(len(ill))] / rates.sum(axis=0)
    after = healthy + np.array([-1, 0, 1])[event], ill + np.array([1, -1, 0])[event]
    cost = 0.2 * distancing**2 + 2.0 * (event == 0) + ill / n
    return _model((n, n), given, _Step(after, chance, -cost, after[1] < 0), n * (n - 1) + 2)


def draining(size: int) -> rsmdp.MDP:
    """One server and two queues, until both are empty."""
    n = _side(size, 2)
    given = first, second, serves, event = _everything((n, n), 2, 3)
    cost = 1 + (first + 2 * second) / n
    first = first + (event == 0) - (event == 2) * (serves == 0)
    second = second + (event == 1) - (event == 2) * (serves == 1)
    chance = np.array([0.15, 0.2, 0.65])[event]
    step = _Step((first, second), chance, -cost, (first <= 0) & (second <= 0))
    return _model((n, n), given, step, n * n - 1)


def gambler(size: int) -> rsmdp.MDP:
    """Stake 1 to 4 on a slightly unfair coin, until ruin or the goal, at a small fee."""
    n = max(size // 10, 10)
    given = money, stake, wins = _everything((n,), 4, 2)
    after = money + (2 * wins - 1) * (stake + 1)
    reward = 10.0 * (after >= n) - 10.0 / n
    step = _Step((after,), np.where(wins, 0.47, 0.53), reward, (after < 0) | (after >= n))
    return _model((n,), given, step, n // 2)


def scattered_exits(size: int) -> rsmdp.MDP:
    """A random graph that each step leaves with chance 1/500."""
    given = state, action, branch = _everything((size,), 3, 5)
    random = np.random.default_rng(0)
    chance = np.array([0.4, 0.3, 0.2, 0.098, 0.002])[branch]
    reward = random.uniform(-0.02, 0.01, (size, 3))[state, action]
    after = random.integers(size, size=len(state))
    return _model((size,), given, _Step((after,), chance, reward, branch == 4))


def reservoirs(size: int) -> rsmdp.MDP:
    """Two reservoirs in series, with rain into the upper one."""
    n = _side(size, 2)
    given = up, down, releases, rain = _everything((n, n), 16, 4)
    from_up, from_down = releases // 4, releases % 4
    after = up - from_up + np.array([0, 1, 2, 5])[rain], down - from_down + from_up
    chance = np.array([0.3, 0.3, 0.3, 0.1])[rain]
    reward = np.sqrt(from_up) + 2 * np.sqrt(from_down)
    available = (from_up <= up) & (from_down <= down)
    return _model((n, n), given, _Step(after, chance, reward, available=available))


def tandem(size: int) -> rsmdp.MDP:
    """Two queues in series, each with a slow and a dear, fast server."""
    n = _side(size, 2)
    given = first, second, speeds, event = _everything((n, n), 4, 4)
    rates = np.array([0.25 + 0 * first, 0.2 + 0.15 * (speeds // 2), 0.2 + 0.15 * (speeds % 2)])
    chance = np.vstack([rates, 1 - rates.sum(axis=0)])[event, np.arange(len(event))]
    passes = (event == 1) & (first > 0) & (second < n - 1)
    after = first + (event == 0) - passes, second + passes - (event == 2)
    cost = (first + second) / n + 0.1 * (speeds // 2 + speeds % 2)
    return _model((n, n), given, _Step(after, chance, -cost))


def three_queues(size: int) -> rsmdp.MDP:
    """Route each arrival to one of three queues, or turn it away."""
    n = _side(size, 3)
    given = _everything((n, n, n), 4, 4)
    *lengths, route, event = given
    after = [
        length + ((event == 3) & (route == i)) - (event == i) for i, length in enumerate(lengths)
    ]
    cost = sum(lengths) / n + 1.0 * (route == 3)
    return _model((n, n, n), given, _Step(after, np.array([0.25, 0.2, 0.1, 0.45])[event], -cost))


def inventory(size: int) -> rsmdp.MDP:
    """Stock with a lead time of one period, a fixed cost of ordering, and lost sales."""
    n = max(size // 8, 12)
    given = stock, coming, order, demand = _everything((n, 8), 8, 8)
    sold = np.minimum(stock, demand)
    reward = 2.0 * sold - 0.5 * order - 2.0 * (order > 0) - stock * (3 / n)
    step = _Step((stock - sold + coming, order), stats.binom.pmf(demand, 7, 0.5), reward)
    return _model((n, 8), given, step)


def two_products(size: int) -> rsmdp.MDP:
    """Two stocks that share the fixed cost of an order."""
    n = _side(size, 2)
    given = first, second, orders, demands = _everything((n, n), 4, 9)
    batch = max(n // 4, 2)
    wanted = demands // 3, demands % 3
    lost = np.maximum(wanted[0] - first, 0) + np.maximum(wanted[1] - second, 0)
    after = (
        np.maximum(first - wanted[0], 0) + batch * (orders // 2),
        np.maximum(second - wanted[1], 0) + batch * (orders % 2),
    )
    cost = 3.0 * (orders > 0) + (first + second) / n + 4.0 * lost
    return _model((n, n), given, _Step(after, 1 / 9, -cost))


def maintenance(size: int) -> rsmdp.MDP:
    """Three machines wear out, and one crew renews one at a time."""
    n = _side(size, 3)
    given = _everything((n, n, n), 4, 8)
    *wear, renewed, wears = given
    after = [np.where(renewed == i, 0, own + (wears >> i & 1)) for i, own in enumerate(wear)]
    n_worn = sum(wears >> i & 1 for i in range(3))
    cost = sum((own / n) ** 2 + 2.0 * (own == n - 1) for own in wear) + 3.0 * (renewed < 3)
    return _model((n, n, n), given, _Step(after, 0.3**n_worn * 0.7 ** (3 - n_worn), -cost))


def battery(size: int) -> rsmdp.MDP:
    """Buy and sell energy at a price that reverts to its mean."""
    n = _side(size, 2)
    given = charge, price, trade, move = _everything((n, n), 5, 3)
    bought = trade - 2
    pull = 0.25 * (1 - 2 * price / (n - 1))
    chance = 1 / 3 + (move - 1) * pull
    reward = -bought * 2.0 * price / n - 0.01 * np.abs(bought)
    available = (charge + bought >= 0) & (charge + bought < n)
    after = charge + bought, price + (move - 1) * max(n // 20, 1)
    return _model((n, n), given, _Step(after, chance, reward, available=available))


def fishery(size: int) -> rsmdp.MDP:
    """Harvest a share of a stock that grows logistically, with good and bad years."""
    given = stock, effort, year = _everything((size,), 6, 5)
    left = (stock + 1) / size * (1 - 0.1 * effort)
    grown = left * (1 + 0.6 * (1 - left)) * (0.8 + 0.1 * year)
    reward = np.sqrt((stock + 1) / size - left)
    return _model((size,), given, _Step(((grown * size).astype(int),), 0.2, reward), size // 2)


EPISODIC: tuple[Family, ...] = (
    grid,
    cube,
    lake,
    maze,
    racetrack,
    stopping,
    epidemic,
    draining,
    gambler,
    scattered_exits,
)
CONTINUING: tuple[Family, ...] = (
    reservoirs,
    tandem,
    three_queues,
    inventory,
    two_products,
    maintenance,
    battery,
    fishery,
)
