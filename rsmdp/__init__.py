"""Solve risk-sensitive Markov decision processes, with bounds that prove the answer.

Each name is imported when it is first used, so a script or a command pays only for what it needs.
"""

import importlib as _importlib
import typing as _typing

_EXPORTS = {
    "_core": "ConvergenceError InfeasibleError ModelError get_num_threads set_num_threads",
    "measures": """
        AxiomReport CertaintyEquivalent Counterexample Distortion DualSolution EVaR Entropic
        Expectation ExpectedShortfall Expectile ExponentialDistortion MaxMinVar MaxVar MeanES
        MeanSemideviation MeanVariance MinMaxVar MinVar Mixture OptimizedCertaintyEquivalent
        ProportionalHazard RiskMeasure Spectral UtilityShortfall ValueAtRisk WorstCase WorstOf
        WorstScenario check_axioms parse_measure
    """,
    "policies": "ByLabel MixedPolicy PolicyRun StaticPolicy",
    "model": "MDP Intervals KullbackLeibler Outcome Outcomes RateOutcomes Structure TimedMDP "
    "AutomatonOutcomes ShardedMDP TimedOutcomes TotalVariation",
    "trees": "BinomialLattice Consistency Reversal ScenarioTree Stability Violation Violations",
    "solutions": """
        AverageSolution Certificate ConstrainedSolution DiscountedSolution HorizonSolution Solution
        StaticSolution
        TimedAverageSolution TimedDiscountedSolution TimedTotalSolution TotalSolution
    """,
    "checking": "Verdict",
    "certificates": "verify",
    "solvers": """
        PolicyStatistics action_values evaluate policy_statistics solve solve_average
        solve_discounted solve_horizon solve_static solve_total worst_case_model
        constrained_frontier expected_costs solve_constrained
    """,
    "gym": "FeatureObservation MDPEnv MDPVectorEnv ReturnObservation",
    "io": "load read read_csv save write_csv",
    "simulation": "ReturnDistribution ReturnDistributions Simulation return_distribution "
    "return_distributions simulate",
    "stats": "",
    "learning": "Grade grade",
    "plots": "",
    "sweeps": "PolicySwitch policy_switches sweep",
}
_SUBPACKAGES = [name for name in _EXPORTS if name != "_core"]
_HOMES = {name: home for home, names in _EXPORTS.items() for name in names.split()}

if _typing.TYPE_CHECKING:
    from rsmdp import gym as gym
    from rsmdp import learning as learning
    from rsmdp import plots as plots
    from rsmdp import stats as stats
    from rsmdp._core import ConvergenceError as ConvergenceError
    from rsmdp._core import InfeasibleError as InfeasibleError
    from rsmdp._core import ModelError as ModelError
    from rsmdp._core import get_num_threads as get_num_threads
    from rsmdp._core import set_num_threads as set_num_threads
    from rsmdp.certificates import verify as verify
    from rsmdp.checking import Verdict as Verdict
    from rsmdp.gym import *
    from rsmdp.io import *
    from rsmdp.learning import Grade as Grade
    from rsmdp.learning import grade as grade
    from rsmdp.measures import *
    from rsmdp.model import MDP as MDP
    from rsmdp.model import AutomatonOutcomes as AutomatonOutcomes
    from rsmdp.model import Intervals as Intervals
    from rsmdp.model import KullbackLeibler as KullbackLeibler
    from rsmdp.model import Outcome as Outcome
    from rsmdp.model import Outcomes as Outcomes
    from rsmdp.model import RateOutcomes as RateOutcomes
    from rsmdp.model import ShardedMDP as ShardedMDP
    from rsmdp.model import Structure as Structure
    from rsmdp.model import TimedMDP as TimedMDP
    from rsmdp.model import TimedOutcomes as TimedOutcomes
    from rsmdp.model import TotalVariation as TotalVariation
    from rsmdp.policies import *
    from rsmdp.simulation import *
    from rsmdp.solutions import *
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
