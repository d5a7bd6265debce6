"""How fast environments step, and how long the catalogue takes to build at 100,000 states.

Targets: one environment steps at least as fast as FrozenLake, and 1,024 native copies at least 50
times as fast as `SyncVectorEnv`. Everything comes from `gymnasium.make` or `make_vec`, with the
usual wrappers, and takes random actions.
"""

import math
import time
from collections.abc import Sequence

import gymnasium
import numpy as np

import rsmdp_envs
from experiments._common import parser
from experiments.benchmarks._models import make
from rsmdp import MDP


def single_step(name: str, steps: int, seed: int) -> float:
    """Return the seconds that a step takes, resets included; the best of three runs."""
    env = gymnasium.make(name)
    assert isinstance(env.action_space, gymnasium.spaces.Discrete)
    actions = np.random.default_rng(seed).integers(env.action_space.n, size=steps).tolist()
    env.reset(seed=seed)
    best = math.inf
    for _ in range(3):
        start = time.perf_counter()
        for action in actions:
            _, _, terminated, truncated, _ = env.step(action)
            if terminated or truncated:
                env.reset()
        best = min(best, time.perf_counter() - start)
    return best / steps


def vector_step(name: str, copies: int, mode: str, steps: int, seed: int) -> float:
    """Return the median seconds that a step of all the copies takes."""
    envs = gymnasium.make_vec(name, copies, vectorization_mode=mode)
    envs.reset(seed=seed)
    envs.action_space.seed(seed)
    seconds = []
    for actions in [envs.action_space.sample() for _ in range(steps)]:
        start = time.perf_counter()
        envs.step(actions)
        seconds.append(time.perf_counter() - start)
    return float(np.median(seconds))


def sized(states: int) -> dict[str, dict[str, int]]:
    """Return the arguments that give each scalable environment about this many states."""
    side = math.isqrt(states) + 1
    return {
        "Inventory": {"capacity": states},
        "MachineReplacement": {"levels": states},
        "Queue": {"capacity": states},
        "TandemQueue": {"capacity": side - 1},
        "Portfolio": {"levels": states // 2},
        "Forest": {"ages": states},
        "RiverSwim": {"length": states},
        "Garnet": {"n_states": states, "branching": 10},
        "WindyCliff": {"height": side, "width": side},
        "GamblersRuin": {"goal": states},
        "OptimalStopping": {"steps": math.isqrt(2 * states)},
    }


def main(argv: Sequence[str] | None = None) -> None:
    args = parser(__doc__).parse_args(argv)
    steps, copies, states = (200, 16, 500) if args.quick else (20_000, 1024, 100_000)

    lake = single_step("FrozenLake-v1", steps, args.seed)
    print(f"{'One environment':<29}{'µs/step':>10}{'speed over FrozenLake (target 1)':>35}")
    print(f"{'FrozenLake-v1':<29}{lake * 1e6:>10.1f}")
    for name in rsmdp_envs.catalogue():
        seconds = single_step(name, steps, args.seed)
        print(f"{name:<29}{seconds * 1e6:>10.1f}{lake / seconds:>35.2f}")

    print(f"\n{f'{copies:,} copies':<29}{'native µs':>10}{'sync µs':>10}{'ratio (target 50)':>20}")
    for name in ("rsmdp/Inventory-v0", "rsmdp/Garnet-v0", "rsmdp/WindyCliff-v0"):
        native = vector_step(name, copies, "vector_entry_point", 200, args.seed)
        sync = vector_step(name, copies, "sync", 20, args.seed)
        print(f"{name:<29}{native * 1e6:>10.0f}{sync * 1e6:>10.0f}{sync / native:>20.0f}")

    print(f"\n{'Building':<29}{'states':>10}{'outcomes':>12}{'seconds':>9}")
    for short, arguments in sized(states).items():
        name, start = f"rsmdp/{short}-v0", time.perf_counter()
        mdp = MDP.from_env(make(name, arguments))
        seconds = time.perf_counter() - start
        print(f"{name:<29}{mdp.n_states:>10,}{mdp.n_outcomes:>12,}{seconds:>9.2f}")


if __name__ == "__main__":
    main()
