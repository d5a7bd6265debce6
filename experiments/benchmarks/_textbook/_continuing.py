"""Models that go on for ever."""

import numpy as np
from scipy import stats

import rsmdp
from experiments.benchmarks._textbook._tabulating import Step, everything, model_of, side_for


def reservoirs(size: int) -> rsmdp.MDP:
    """Two reservoirs in series, with rain into the upper one."""
    n = side_for(size, 2)
    given = up, down, releases, rain = everything((n, n), 16, 4)
    from_up, from_down = releases // 4, releases % 4
    after = up - from_up + np.array([0, 1, 2, 5])[rain], down - from_down + from_up
    chance = np.array([0.3, 0.3, 0.3, 0.1])[rain]
    reward = np.sqrt(from_up) + 2 * np.sqrt(from_down)
    available = (from_up <= up) & (from_down <= down)
    return model_of((n, n), given, Step(after, chance, reward, available=available))


def tandem(size: int) -> rsmdp.MDP:
    """Two queues in series, each with a slow and a dear, fast server."""
    n = side_for(size, 2)
    given = first, second, speeds, event = everything((n, n), 4, 4)
    rates = np.array([0.25 + 0 * first, 0.2 + 0.15 * (speeds // 2), 0.2 + 0.15 * (speeds % 2)])
    chance = np.vstack([rates, 1 - rates.sum(axis=0)])[event, np.arange(len(event))]
    passes = (event == 1) & (first > 0) & (second < n - 1)
    after = first + (event == 0) - passes, second + passes - (event == 2)
    cost = (first + second) / n + 0.1 * (speeds // 2 + speeds % 2)
    return model_of((n, n), given, Step(after, chance, -cost))


def three_queues(size: int) -> rsmdp.MDP:
    """Route each arrival to one of three queues, or turn it away."""
    n = side_for(size, 3)
    given = everything((n, n, n), 4, 4)
    *lengths, route, event = given
    after = [
        length + ((event == 3) & (route == i)) - (event == i) for i, length in enumerate(lengths)
    ]
    cost = sum(lengths) / n + 1.0 * (route == 3)
    return model_of((n, n, n), given, Step(after, np.array([0.25, 0.2, 0.1, 0.45])[event], -cost))


def inventory(size: int) -> rsmdp.MDP:
    """Stock with a lead time of one period, a fixed cost of ordering, and lost sales."""
    n = max(size // 8, 12)
    given = stock, coming, order, demand = everything((n, 8), 8, 8)
    sold = np.minimum(stock, demand)
    reward = 2.0 * sold - 0.5 * order - 2.0 * (order > 0) - stock * (3 / n)
    step = Step((stock - sold + coming, order), stats.binom.pmf(demand, 7, 0.5), reward)
    return model_of((n, 8), given, step)


def two_products(size: int) -> rsmdp.MDP:
    """Two stocks that share the fixed cost of an order."""
    n = side_for(size, 2)
    given = first, second, orders, demands = everything((n, n), 4, 9)
    batch = max(n // 4, 2)
    wanted = demands // 3, demands % 3
    lost = np.maximum(wanted[0] - first, 0) + np.maximum(wanted[1] - second, 0)
    after = (
        np.maximum(first - wanted[0], 0) + batch * (orders // 2),
        np.maximum(second - wanted[1], 0) + batch * (orders % 2),
    )
    cost = 3.0 * (orders > 0) + (first + second) / n + 4.0 * lost
    return model_of((n, n), given, Step(after, 1 / 9, -cost))


def maintenance(size: int) -> rsmdp.MDP:
    """Three machines wear out, and one crew renews one at a time."""
    n = side_for(size, 3)
    given = everything((n, n, n), 4, 8)
    *wear, renewed, wears = given
    after = [np.where(renewed == i, 0, own + (wears >> i & 1)) for i, own in enumerate(wear)]
    n_worn = sum(wears >> i & 1 for i in range(3))
    cost = sum((own / n) ** 2 + 2.0 * (own == n - 1) for own in wear) + 3.0 * (renewed < 3)
    return model_of((n, n, n), given, Step(after, 0.3**n_worn * 0.7 ** (3 - n_worn), -cost))


def battery(size: int) -> rsmdp.MDP:
    """Buy and sell energy at a price that reverts to its mean."""
    n = side_for(size, 2)
    given = charge, price, trade, move = everything((n, n), 5, 3)
    bought = trade - 2
    pull = 0.25 * (1 - 2 * price / (n - 1))
    chance = 1 / 3 + (move - 1) * pull
    reward = -bought * 2.0 * price / n - 0.01 * np.abs(bought)
    available = (charge + bought >= 0) & (charge + bought < n)
    after = charge + bought, price + (move - 1) * max(n // 20, 1)
    return model_of((n, n), given, Step(after, chance, reward, available=available))


def fishery(size: int) -> rsmdp.MDP:
    """Harvest a share of a stock that grows logistically, with good and bad years."""
    given = stock, effort, year = everything((size,), 6, 5)
    left = (stock + 1) / size * (1 - 0.1 * effort)
    grown = left * (1 + 0.6 * (1 - left)) * (0.8 + 0.1 * year)
    reward = np.sqrt((stock + 1) / size - left)
    return model_of((size,), given, Step(((grown * size).astype(int),), 0.2, reward), size // 2)


def forest(size: int) -> rsmdp.MDP:
    """Cut a stand of trees, or let it age at the risk of fire."""
    given = age, cuts, survives = everything((size,), 2, 2)
    after = np.where((cuts == 1) | (survives == 0), 0, age + 1)
    step = Step((after,), np.where(survives, 0.99, 0.01), cuts * np.sqrt(age) / 10)
    return model_of((size,), given, step)


def admission(size: int) -> rsmdp.MDP:
    """Admit two classes of customers, who pay 2 and 1, to servers that they share."""
    n = side_for(size, 2)
    given = first, second, admitted, event = everything((n, n), 4, 4)
    rates = np.broadcast_arrays(0.3, 0.25, 0.2 * first / n, 0.45 - 0.2 * first / n)
    has_room = first + second < n
    first_enters = (event == 0) & (admitted % 2 == 1) & has_room
    second_enters = (event == 1) & (admitted // 2 == 1) & has_room
    after = first + first_enters - (event == 2), second + second_enters - (event == 3)
    step = Step(after, np.choose(event, rates), 2.0 * first_enters + second_enters)
    return model_of((n, n), given, step)


def bus_engine(size: int) -> rsmdp.MDP:
    """Replace an engine, or pay for its mileage."""
    given = mileage, replaces, driven = everything((size,), 2, 3)
    cost = np.where(replaces, 10.0, 2.0 * mileage / size)
    after = np.where(replaces, 0, mileage) + driven
    return model_of((size,), given, Step((after,), np.array([0.35, 0.6, 0.05])[driven], -cost))


def cash(size: int) -> rsmdp.MDP:
    """Keep a balance near its target by transfers with a fixed fee, as its drift wanders."""
    n = max(size // 20, 30)
    given = balance, drift, transfer, noise = everything((n, 20), 5, 6)
    flow = (drift - 10) // 4 + noise % 3 - 1
    after = balance + 3 * (transfer - 2) + flow, drift + 2 * (noise // 3) - 1
    cost = 0.5 * (transfer != 2) + 3 * np.abs(balance - n / 3) / n
    return model_of((n, 20), given, Step(after, 1 / 6, -cost))
