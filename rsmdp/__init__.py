"""Solve risk-sensitive Markov decision processes, with bounds that prove the answer.

Each name is imported when it is first used, so a script or a command pays only for what it needs.
"""

import importlib as _importlib
import typing as _typing

_SUBPACKAGES = (
    "gym", "io", "learning", "measures", "model", "plots", "solvers", "stats", "sweeps", "trees",
)  # fmt: skip
_EXPORTS = {
    "_errors": "ConvergenceError ModelError",
    "_threads": "get_num_threads set_num_threads",
    "measures": """
        AxiomReport CertaintyEquivalent Counterexample Distortion DualSolution EVaR Entropic
        Expectation ExpectedShortfall Expectile ExponentialDistortion MaxMinVar MaxVar MeanES
        MeanSemideviation MeanVariance MinMaxVar MinVar Mixture OptimizedCertaintyEquivalent
        ProportionalHazard RiskMeasure Spectral UtilityShortfall ValueAtRisk WorstCase WorstOf
        WorstScenario check_axioms parse_measure
    """,
    "model": """
        AverageSolution DiscountedSolution HorizonSolution MDP StaticPolicy StaticSolution
        Structure TotalSolution
    """,
    "trees": "BinomialLattice Consistency Reversal ScenarioTree Stability Violation",
    "gym": "MDPEnv MDPVectorEnv",
    "io": "load read_csv save write_csv",
    "solvers": """
        PolicyStatistics action_values policy_statistics solve solve_average solve_discounted
        solve_horizon solve_static solve_total verify worst_case_model
    """,
    "learning": "ReturnDistribution Simulation grade return_distribution simulate",
    "sweeps": "PolicySwitch policy_switches sweep",
}
_HOMES = {name: home for home, names in _EXPORTS.items() for name in names.split()}

if _typing.TYPE_CHECKING:
    from rsmdp import learning as learning
    from rsmdp import plots as plots
    from rsmdp import stats as stats
    from rsmdp._errors import *
    from rsmdp._threads import get_num_threads as get_num_threads
    from rsmdp._threads import set_num_threads as set_num_threads
    from rsmdp.gym import *
    from rsmdp.io import *
    from rsmdp.learning import ReturnDistribution as ReturnDistribution
    from rsmdp.learning import Simulation as Simulation
    from rsmdp.learning import grade as grade
    from rsmdp.learning import return_distribution as return_distribution
    from rsmdp.learning import simulate as simulate
    from rsmdp.measures import *
    from rsmdp.model import *
    from rsmdp.solvers import *
    from rsmdp.sweeps import *
    from rsmdp.trees import *

    __version__: str
else:
    __all__ = sorted(_HOMES)

    def __getattr__(name: str) -> _typing.Any:
        if name in _SUBPACKAGES:
            return _importlib.import_module(f"rsmdp.{name}")
        if name == "__version__":
            return _importlib.import_module("importlib.metadata").version("rsmdp")
        if name not in _HOMES:
            raise AttributeError(f"module 'rsmdp' has no attribute {name!r}", name=name)
        found = globals()[name] = getattr(_importlib.import_module(f"rsmdp.{_HOMES[name]}"), name)
        return found

    def __dir__() -> list[str]:
        return sorted([*_HOMES, *_SUBPACKAGES, "__version__"])
