"""Models that end, at a goal."""

import numpy as np

import rsmdp
from experiments.benchmarks._textbook._tabulating import (
    COMPASS,
    Step,
    everything,
    model_of,
    side_for,
)


def grid(size: int) -> rsmdp.MDP:
    """From corner to corner, at cost 1 a step. One move in five goes astray."""
    n = side_for(size, 2)
    given = x, y, wanted, went = everything((n, n), 4, 4)
    x, y = (x + COMPASS[went, 0]).clip(0, n - 1), (y + COMPASS[went, 1]).clip(0, n - 1)
    chance = np.where(wanted == went, 0.8, 0.2 / 3)
    return model_of((n, n), given, Step((x, y), chance, -1.0, (x == n - 1) & (y == n - 1)))


def cube(size: int) -> rsmdp.MDP:
    """The same in three dimensions, with costs that vary from cell to cell."""
    n = side_for(size, 3)
    given = everything((n, n, n), 6, 6)
    *place, wanted, went = given
    moves = np.vstack([np.eye(3, dtype=int), -np.eye(3, dtype=int)])
    cost = np.random.default_rng(0).uniform(0.5, 1.5, (n, n, n))[tuple(place)]
    after = (np.array(place) + moves[went].T).clip(0, n - 1)
    chance = np.where(wanted == went, 0.7, 0.06)
    return model_of((n, n, n), given, Step(after, chance, -cost, (after == n - 1).all(axis=0)))


def lake(size: int) -> rsmdp.MDP:
    """Gymnasium's frozen lake, with one hole in a hundred cells. Only the goal pays."""
    n = side_for(size, 2)
    given = x, y, wanted, slip = everything((n, n), 4, 3)
    went = (wanted + slip - 1) % 4
    x, y = (x + COMPASS[went, 0]).clip(0, n - 1), (y + COMPASS[went, 1]).clip(0, n - 1)
    is_hole = np.random.default_rng(0).random((n, n)) < 0.01
    at_goal = (x == n - 1) & (y == n - 1)
    return model_of((n, n), given, Step((x, y), 1 / 3, at_goal * 1.0, at_goal | is_hole[x, y]))


def maze(size: int) -> rsmdp.MDP:
    """A slippery grid with long walls, a prize at the goal, and pits that cost 20."""
    n = side_for(size, 2)
    given = x0, y0, wanted, slip = everything((n, n), 4, 3)
    went = (wanted + slip - 1) % 4
    x, y = (x0 + COMPASS[went, 0]).clip(0, n - 1), (y0 + COMPASS[went, 1]).clip(0, n - 1)
    random = np.random.default_rng(0)
    is_wall = (np.arange(n)[:, None] % 8 == 4) & (random.random((n, n)) < 0.85)
    is_wall[:, n // 2] = False
    is_pit = random.random((n, n)) < 0.02
    blocked = is_wall[x, y]
    x, y = np.where(blocked, x0, x), np.where(blocked, y0, y)
    at_goal = (x == n - 1) & (y == n - 1)
    reward = 50.0 * at_goal - 20.0 * is_pit[x, y] - 0.2
    return model_of((n, n), given, Step((x, y), np.array([0.1, 0.8, 0.1])[slip], reward, at_goal))


def racetrack(size: int) -> rsmdp.MDP:
    """Steer round a corner by accelerating, which fails one time in ten. A crash restarts."""
    n = side_for(size // 25, 2) + 3
    shape = n, n, 5, 5
    given = x, y, vx, vy, push, fails = everything(shape, 9, 2)
    vx = (vx + (push // 3 - 1) * (1 - fails)).clip(0, 4)
    vy = (vy + (push % 3 - 1) * (1 - fails)).clip(0, 4)
    x, y = x + vx - 1, y + vy - 1
    finishes = (y >= n - 1) & (x >= n // 2) & (x < n)
    on_track = (x >= 0) & (y >= 0) & (x < n) & (y < n) & ((y < n // 2) | (x >= n // 2))
    at_start = 0, 0, 1, 1
    after = np.where(on_track, [x, y, vx, vy], np.array(at_start)[:, None])
    start = int(np.ravel_multi_index(at_start, shape))
    return model_of(shape, given, Step(after, np.where(fails, 0.1, 0.9), -1.0, finishes), start)


def stopping(size: int) -> rsmdp.MDP:
    """Sell at the better of two prices that move at random, or pay to wait."""
    n = side_for(size, 2)
    given = x, y, sells, went = everything((n, n), 2, 4)
    reward = np.where(sells, 10.0 * np.maximum(x, y) / n, -0.1 / n)
    step = Step((x + COMPASS[went, 0], y + COMPASS[went, 1]), 0.25, reward, sells == 1)
    return model_of((n, n), given, step, n * (n // 2) + n // 2)


def epidemic(size: int) -> rsmdp.MDP:
    """Susceptible and infected people, until the last recovers. Distancing costs, and helps."""
    n = side_for(size, 2)
    given = healthy, ill, distancing, event = everything((n, n), 3, 3)
    infections = 2.0 * (1 - 0.4 * distancing) * healthy / n
    rates = np.array([infections, np.ones(len(ill)), 0.1 * (1 - healthy / n)])
    chance = rates[event, np.arange(len(ill))] / rates.sum(axis=0)
    after = healthy + np.array([-1, 0, 1])[event], ill + np.array([1, -1, 0])[event]
    cost = 0.2 * distancing**2 + 2.0 * (event == 0) + ill / n
    return model_of((n, n), given, Step(after, chance, -cost, after[1] < 0), n * (n - 1) + 2)


def draining(size: int) -> rsmdp.MDP:
    """One server and two queues, until both are empty."""
    n = side_for(size, 2)
    given = first, second, serves, event = everything((n, n), 2, 3)
    cost = 1 + (first + 2 * second) / n
    first = first + (event == 0) - (event == 2) * (serves == 0)
    second = second + (event == 1) - (event == 2) * (serves == 1)
    chance = np.array([0.15, 0.2, 0.65])[event]
    step = Step((first, second), chance, -cost, (first <= 0) & (second <= 0))
    return model_of((n, n), given, step, n * n - 1)


def gambler(size: int) -> rsmdp.MDP:
    """Stake 1 to 4 on a slightly unfair coin, until ruin or the goal, at a small fee."""
    n = max(size // 10, 10)
    given = money, stake, wins = everything((n,), 4, 2)
    after = money + (2 * wins - 1) * (stake + 1)
    reward = 10.0 * (after >= n) - 10.0 / n
    step = Step((after,), np.where(wins, 0.47, 0.53), reward, (after < 0) | (after >= n))
    return model_of((n,), given, step, n // 2)


def scattered_exits(size: int) -> rsmdp.MDP:
    """A random graph that each step leaves with chance 1/500."""
    given = state, action, branch = everything((size,), 3, 5)
    random = np.random.default_rng(0)
    chance = np.array([0.4, 0.3, 0.2, 0.098, 0.002])[branch]
    reward = random.uniform(-0.02, 0.01, (size, 3))[state, action]
    after = random.integers(size, size=len(state))
    return model_of((size,), given, Step((after,), chance, reward, branch == 4))


def windy_cliff(size: int) -> rsmdp.MDP:
    """Walk along a cliff, in gusts of wind. A fall costs 10 and leads back to the start."""
    n = side_for(size, 2)
    given = x, y, wanted, gust = everything((n, n), 4, 3)
    wind = np.where((x > n // 4) & (x < 3 * n // 4), gust - 1 + (x % 5 == 0), 0)
    x = (x + COMPASS[wanted, 0]).clip(0, n - 1)
    y = (y + COMPASS[wanted, 1] + wind).clip(0, n - 1)
    falls = (y == 0) & (x > 0) & (x < n - 1)
    at_goal = (x == n - 1) & (y == 0)
    step = Step((np.where(falls, 0, x), y), 1 / 3, np.where(falls, -10.0, -1.0), at_goal)
    return model_of((n, n), given, step)


def pursuit(size: int) -> rsmdp.MDP:
    """Catch a prey that moves at random. The state is the distance in each direction."""
    n = side_for(size, 2)
    given = x, y, wanted, flight = everything((n, n), 4, 5)
    moves = np.vstack([COMPASS, [0, 0]])
    x, y = np.abs(np.array([x, y]) + COMPASS[wanted].T + moves[flight].T)
    step = Step((x, y), np.where(flight < 4, 0.15, 0.4), -1.0, x + y == 0)
    return model_of((n, n), given, step, n * n - 1)


def pig(size: int) -> rsmdp.MDP:
    """The dice game: roll on or bank the turn's points, to reach a score in the fewest turns."""
    n = side_for(size, 2)
    given = banked, points, banks, die = everything((n, n), 2, 6)
    turn_ends = (banks == 1) | (die == 0)
    banked = banked + points * banks
    points = np.where(turn_ends, 0, points + die + 1)
    step = Step((banked, points), 1 / 6, np.where(turn_ends, -1.0, 0.0), banked + points >= n)
    return model_of((n, n), given, step)


def terrain(size: int) -> rsmdp.MDP:
    """A very slippery grid whose costs are lognormal, with the goal inside it."""
    n = side_for(size, 2)
    given = x, y, wanted, slip = everything((n, n), 4, 3)
    went = (wanted + slip - 1) % 4
    x, y = (np.array([x, y]) + COMPASS[went].T).clip(0, n - 1)
    cost = 0.3 * np.random.default_rng(1).lognormal(size=(n, n))[x, y]
    step = Step((x, y), np.array([0.2, 0.6, 0.2])[slip], -cost, (x == n // 2) & (y == n // 3))
    return model_of((n, n), given, step)
