"""The finite MDP and its graph structure."""

import typing

import rsmdp
from rsmdp._core import internals
from rsmdp.model._ambiguity import Intervals, KullbackLeibler, TotalVariation, in_words, sets_of
from rsmdp.model._base import Model
from rsmdp.model._checks import (
    MAX_REWARD,
    Start,
    bad_reward,
    check_distribution,
    check_labels,
    finish,
    first_bad_reward,
    in_own_terms,
    read_start,
    twin_advice,
)
from rsmdp.model._closing import restarting, with_sink
from rsmdp.model._internals import (
    ModelInternals,
    ModelKind,
    changed,
    following,
    keeping_outcomes,
    model_at,
    names_of,
    spelled_out,
    steps_of,
    table_of,
)
from rsmdp.model._mdp import MDP, Outcome, Outcomes, assemble_model, paying, with_table
from rsmdp.model._model_like import ModelLike, as_mdp, as_model
from rsmdp.model._steps import (
    Measures,
    MeasuresLike,
    ModelsLike,
    listed_steps,
    map_distinct,
    measure_at,
    read_measures,
    read_models,
)
from rsmdp.model._structure import Structure
from rsmdp.model._timed import (
    AnyModel,
    AutomatonOutcomes,
    RateOutcomes,
    TimedMDP,
    TimedOutcomes,
    durations_of,
    model_of_columns,
    rates_of,
    with_durations,
    with_rates,
)
from rsmdp.model._timeless import check_time_passes, until_time_passes
from rsmdp.model._timing import check_durations, check_timings
from rsmdp.model.build import (
    MATLAB_AXES,
    OUR_AXES,
    QUANTECON_AXES,
    Cuts,
    axis_order,
    numbered_ids,
    sums_are_near_rewards,
    warn_if_ambiguous,
)
from rsmdp.model.cluster import Shard, ShardedInternals, ShardedMDP, check_client, check_versions
from rsmdp.model.tabular import (
    JUMP_PROBABILITY,
    LABELLED,
    REQUIRED,
    ColumnMapping,
    Columns,
    expected,
    from_set_columns,
    outcome_table,
    set_columns,
    weights_of_intervals,
    with_set_columns,
)

if typing.TYPE_CHECKING:
    from rsmdp import (
        AverageSolution,
        DiscountedSolution,
        HorizonSolution,
        StaticPolicy,
        StaticSolution,
        TotalSolution,
    )

PLAIN = ModelKind.PLAIN
AMBIGUOUS = ModelKind.AMBIGUOUS
TIMED = ModelKind.TIMED
SHARDED = ModelKind.SHARDED

__all__ = [
    "MDP", "AutomatonOutcomes", "AverageSolution", "DiscountedSolution", "HorizonSolution",
    "Intervals", "KullbackLeibler", "Outcome", "Outcomes",
    "RateOutcomes", "ShardedMDP", "StaticPolicy", "StaticSolution", "Structure", "TimedMDP",
    "TimedOutcomes", "TotalSolution", "TotalVariation",
]  # fmt: skip


def __getattr__(name: str) -> object:
    """The solutions and `StaticPolicy` have packages of their own, but answer to this name too."""
    if name in __all__:
        return getattr(rsmdp, name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}", name=name)
