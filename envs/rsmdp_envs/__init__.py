"""Gymnasium environments where risk matters and the exact optimum can be computed.

Importing this package registers them; `catalogue` lists them.
"""

import inspect
from typing import Any, NamedTuple

import gymnasium
from gymnasium.envs.registration import load_env_creator

__all__ = ["CatalogueEntry", "catalogue"]

# The module of each environment, and its time limit. Those that always end by themselves have none.
_ENVIRONMENTS = {
    "Inventory": ("_inventory", 200),
    "MachineReplacement": ("_machine_replacement", 200),
    "Queue": ("_queue", 1000),
    "TandemQueue": ("_tandem_queue", 1000),
    "Portfolio": ("_portfolio", 200),
    "Forest": ("_forest", 200),
    "RiverSwim": ("_river_swim", 200),
    "Garnet": ("_garnet", 200),
    "AdmissionControl": ("_admission_control", 1000),
    "Maintenance": ("_maintenance", 200),
    "WindyCliff": ("_windy_cliff", 200),
    "HazardGrid": ("_hazard_grid", 200),
    "GuardedMaze": ("_guarded_maze", 100),
    "BettingGame": ("_betting_game", None),
    "Trading": ("_trading", None),
    "GamblersRuin": ("_gamblers_ruin", None),
    "OptimalStopping": ("_optimal_stopping", None),
    "InconsistencyTree": ("_inconsistency_tree", None),
}


class CatalogueEntry(NamedTuple):
    """One environment: a line that describes it, and its parameters with their defaults."""

    summary: str
    parameters: dict[str, Any]


def catalogue() -> dict[str, CatalogueEntry]:
    """List the environments. No model is built.

    Returns:
        An entry for each registered id.

    Examples:
        >>> import rsmdp_envs
        >>> "capacity" in rsmdp_envs.catalogue()["rsmdp/Inventory-v0"].parameters
        True
    """
    entries = {}
    for name, (module, _) in _ENVIRONMENTS.items():
        kind: Any = load_env_creator(f"{__name__}.{module}:{name}")
        summary = (inspect.getdoc(kind) or name).splitlines()[0]
        entries[f"rsmdp/{name}-v0"] = CatalogueEntry(summary, kind.defaults())
    return entries


def _register() -> None:
    for name, (module, time_limit) in _ENVIRONMENTS.items():
        if f"rsmdp/{name}-v0" not in gymnasium.registry:
            gymnasium.register(
                f"rsmdp/{name}-v0",
                entry_point=f"{__name__}.{module}:{name}",
                vector_entry_point=f"{__name__}.{module}:vector",
                max_episode_steps=time_limit,
            )


_register()
