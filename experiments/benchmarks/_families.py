"""The families of models on which the automatic choice of algorithm is tuned.

Each threshold in ``rsmdp/solvers/algorithms/_tuning.py`` names the family that needs it. Only
names of the first release are used here, so that any commit can serve as a baseline.
"""

from collections.abc import Callable, Mapping
from functools import cache, partial

import numpy as np

import rsmdp
from experiments.benchmarks._models import dense, from_catalogue, garnet, make, with_traps


def walk(moves: list[tuple[float, float]], reward: np.ndarray) -> rsmdp.MDP:
    """A walk on a line; ``moves`` holds each action's chances of going up and down."""
    size = len(reward)
    state, action, step = np.indices((size, len(moves), 3)).reshape(3, -1)
    chances = np.array([(down, 1 - up - down, up) for up, down in moves]).clip(min=0)
    after = (state + step - 1).clip(0, size - 1)
    return rsmdp.MDP.from_outcomes(
        state, action, after, chances[action, step], reward[state, action]
    )


def river(size: int) -> rsmdp.MDP:
    """A small reward at hand, and a large one far upstream."""
    reward = np.zeros((size, 2))
    reward[0, 0], reward[-1, 1] = 0.005, 1
    return walk([(0, 1), (0.35, 0.05)], reward)


def band(size: int, seed: int = 0) -> rsmdp.MDP:
    """Three actions, each with three successors within five states, and normal rewards."""
    rng = np.random.default_rng(seed)
    state, action, _ = np.indices((size, 3, 3)).reshape(3, -1)
    after = (state + rng.integers(-5, 6, len(state))).clip(0, size - 1)
    chances = rng.dirichlet(np.ones(3), 3 * size).ravel()
    return rsmdp.MDP.from_outcomes(state, action, after, chances, rng.normal(size=len(state)))


def cycle(size: int) -> rsmdp.MDP:
    """One long deterministic loop."""
    states = np.arange(size)
    return rsmdp.MDP.from_outcomes(states, 0, (states + 1) % size, 1, states == 0)


def islands(size: int) -> rsmdp.MDP:
    """A random graph, which is solved in a few sweeps, beside a slow queue of another gain."""
    fast = garnet(size, 0).build().to_outcomes()
    slow = from_catalogue("Queue", capacity=size // 50).build().to_outcomes()
    slow = slow._replace(state=slow.state + size, next_state=slow.next_state + size)
    return rsmdp.MDP.from_outcomes(*map(np.concatenate, zip(fast, slow, strict=True)))


def catalogue(name: str, **arguments: int | str) -> rsmdp.MDP:
    return rsmdp.MDP.from_env(make(name, arguments))


MODELS: dict[str, Callable[[], rsmdp.MDP]] = {
    "tiny": lambda: garnet(10, 0, 3, 3).build(),
    "garnet": lambda: garnet(50_000, 0).build(),
    "traps": lambda: with_traps(garnet(20_000, 0), [0, 0.5, 2]).build(),
    "islands": partial(islands, 20_000),
    "dense": lambda: dense(500, 0).build(),
    "queue": lambda: from_catalogue("Queue", capacity=4999).build(),
    "tandem": partial(catalogue, "rsmdp_envs:rsmdp/TandemQueue-v0", capacity=69),
    "river": partial(river, 10_000),
    "band": partial(band, 500),
    "cycle": partial(cycle, 5000),
    "inventory": partial(catalogue, "rsmdp_envs:rsmdp/Inventory-v0", capacity=100),
    "lake": partial(catalogue, "FrozenLake-v1", map_name="8x8"),
}

#: The measure, as text, and the criterion's arguments with which each family is solved.
CASES: list[tuple[str, str, Mapping[str, float]]] = [
    *((family, f"entropic:{a}", {}) for family in MODELS for a in (0, 0.05)),
    *((family, "entropic:1", {}) for family in ("garnet", "traps", "queue", "tandem", "lake")),
    *((family, "entropic:-0.1", {}) for family in ("traps", "queue", "river")),
    ("garnet", "entropic:30", {}),
    ("garnet", "es:0.2", {}),
    *(
        (family, measure, {"discount": 0.99})
        for family in ("tiny", "garnet", "queue", "tandem", "inventory", "lake")
        for measure in ("mean", "entropic:0.1", "es:0.2")
    ),
    *((family, "mean", {"discount": 0.99999}) for family in ("queue", "river", "traps")),
    *((family, "var:0.3", {"discount": 0.99}) for family in ("tiny", "inventory", "band")),
    *(("lake", f"entropic:{a}", {"total": True}) for a in (0, 1)),
    *((family, "entropic:0.1", {"horizon": 50}) for family in ("tiny", "garnet")),
    ("inventory", "es:0.2", {"horizon": 5, "static": True}),
]


@cache
def model(family: str) -> rsmdp.MDP:
    return MODELS[family]()
