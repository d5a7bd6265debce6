"""The finite Markov decision process."""

from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import TYPE_CHECKING, Any, Literal, NamedTuple, TypeAlias, TypedDict, Unpack, overload

import numpy as np
from numpy.typing import ArrayLike

from rsmdp._core import Bools, Floats, Ints, ModelError, Table, internals, real_array
from rsmdp._labels import Label, Names, some
from rsmdp.model._ambiguity import AmbiguitySet, in_words, sets_of, table_with_sets
from rsmdp.model._base import Model
from rsmdp.model._checks import Start, in_own_terms, start_or_uniform
from rsmdp.model._closing import restarting
from rsmdp.model._costs import (
    COST_PREFIX,
    CostLike,
    StateSet,
    check_cost_name,
    entry_indicator,
    read_cost,
)
from rsmdp.model._internals import (
    Caution,
    Extras,
    ModelInternals,
    ModelKind,
    changed,
    new_model,
    table_of,
)
from rsmdp.model._structure import Structure, structure_of
from rsmdp.model.build import (
    QUANTECON_AXES,
    STEPS,
    USUAL_STATES,
    Arguments,
    Built,
    Dynamics,
    explore,
    in_one_stage,
    in_our_order,
    is_discrete_dp,
    pair_outcomes,
    read_dynamics,
    read_stages,
    table_from_arrays,
    table_from_dynamics,
    table_from_outcomes,
    table_from_stages,
    warn_if_ambiguous,
)
from rsmdp.model.cluster import Client, ShardedMDP, build_sharded
from rsmdp.model.environments import checked_start, split_at_table, toy_text_arguments
from rsmdp.model.tabular import (
    NOMINAL,
    ColumnMapping,
    build_with_terminal_states,
    frame_arguments,
    from_set_columns,
    set_columns,
)

if TYPE_CHECKING:
    import pandas

#: One entry for each outcome: indices, or labels of any type.
LabelColumn: TypeAlias = ArrayLike | Iterable[Label]
#: ``step(state, action)``, which yields or lists one tuple for each outcome.
Step: TypeAlias = Callable[[Label, Label], Iterable[Sequence[Label]]]
#: The actions of every state, or a function that gives those of one.
Actions: TypeAlias = Iterable[Hashable] | Callable[[Label], Iterable[Hashable]]
#: An object of a library that rsmdp does not require: a sparse matrix, a SciPy distribution, an
#: environment, or QuantEcon's ``DiscreteDP``. It is checked when it is read.
Foreign: TypeAlias = Any
#: For each role, such as ``"state"``, the title of its column or the titles of its columns.
ColumnRoles: TypeAlias = Mapping[str, Label]
#: Dense or sparse matrices, in an array or a sequence.
Matrices: TypeAlias = ArrayLike | Foreign
#: The arrays of some named variables, such as ``s.stock``. The user chooses the attributes.
Variables: TypeAlias = Any
#: What to do with a next value that is not on its grid: for all variables, or for each by name.
OffGrid: TypeAlias = Literal["split", "nearest"] | Mapping[str, Literal["split", "nearest"]]


class BuildOptions(TypedDict, total=False):
    """The keyword arguments that `TimedMDP`'s builders share with `MDP.from_outcomes`."""

    state_labels: Iterable[Hashable] | None
    action_labels: Iterable[Hashable] | None
    normalize: bool
    minimize: bool
    state_variables: Iterable[str] | None
    action_variables: Iterable[str] | None


class MDPOptions(BuildOptions, total=False):
    """All the keyword arguments of `MDP.from_outcomes`."""

    costs: Mapping[str, ArrayLike] | None


class Outcome(NamedTuple):
    """One result of an action, in the order of Gymnasium's ``P[state][action]``.

    Attributes:
        probability: Its probability, given the state and the action.
        next_state: The index of the state that follows.
        reward: What it pays.
        terminated: Whether the process ends with it.
    """

    probability: float
    next_state: int
    reward: float
    terminated: bool


class Outcomes(NamedTuple):
    """All the outcomes of a model, as the columns that `MDP.from_outcomes` takes.

    Attributes:
        state: The index of each outcome's state.
        action: That of its action.
        next_state: That of the state that follows.
        probability: Its probability, given the state and the action.
        reward: What it pays.
        terminated: Whether the process ends with it.
    """

    state: Ints
    action: Ints
    next_state: Ints
    probability: Floats
    reward: Floats
    terminated: Bools


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class MDPInternals(ModelInternals):
    """The record of an `MDP`, the one kind of model that may have further costs and ambiguity."""

    @property
    def kind(self) -> ModelKind:
        return ModelKind.AMBIGUOUS if self.table.ambiguity else ModelKind.PLAIN

    def numbers(self, outcomes: Ints) -> dict[str, Floats]:
        numbers = super().numbers(outcomes)
        for name, cost in self.costs.items():
            numbers[COST_PREFIX + name] = cost[outcomes]

        sets = self.table.lotteries.ambiguity
        if sets is None:
            return numbers
        _, places = self.table.locate(outcomes)
        # Under its usual title, a release without ambiguity would read the table as certain.
        nominal = numbers.pop("probability")
        return {NOMINAL: nominal, **set_columns(sets, places), **numbers}

    def further_numbers(self) -> list[Floats]:
        sets = self.table.ambiguity
        if sets is None:
            return []
        kind_as_numbers = np.array([*sets.kind.encode(), sets.optimistic], float)
        return [kind_as_numbers, sets.reach, sets.floor, sets.opens.astype(float)]

    @property
    def has_extras(self) -> bool:
        return bool(self.costs)

    def draw_extras(self, outcomes: Ints | int, random: np.random.Generator) -> Extras:
        """Report the further costs; a lone one as ``"cost"`` too, as Safety-Gymnasium does."""
        info = {name: cost[outcomes] for name, cost in self.costs.items()}
        if len(info) == 1:
            (info["cost"],) = info.values()
        return Extras(0.0, info)

    def traits(self) -> list[str]:
        traits = super().traits()
        if self.costs:
            traits.append(f"further costs {some(list(self.costs))}")
        sets = self.table.lotteries.ambiguity
        if sets is not None:
            traits.append(in_words(sets))
        return traits


class MDP(Model):
    """A finite Markov decision process: an immutable, sparse list of outcomes.

    Build one with `from_function`, `from_dynamics`, `from_stages` or another ``from_`` method.
    Arrays number the states and actions from 0, and each has a label too. Rewards are maximised.
    """

    @classmethod
    def from_function(
        cls,
        step: Step,
        start: Label,
        actions: Actions,
        *,
        minimize: bool = False,
        state_variables: Iterable[str] | None = None,
        action_variables: Iterable[str] | None = None,
        normalize: bool = False,
        max_states: int = USUAL_STATES,
        progress: bool | None = None,
    ) -> "MDP":
        """Build the model of all the states that ``step`` reaches from the start.

        Labels are any hashable values. Those made of numbers are sorted, and others keep the order
        in which they were found. A state that only terminating outcomes reach is not explored.

        Args:
            step: ``step(state, action)`` yields or lists ``(probability, next_state, reward)``,
                each with ``terminated`` as an optional fourth, and then optionally a dictionary of
                further costs.
            start: A state, a list of equally likely ones, or a mapping to probabilities.
            actions: The actions of every state, or a function that gives those of one.
            max_states: Stop with an error on finding more than this many.
            progress: Show progress; by default, only on a terminal and for long searches.

        The other arguments are those of `from_arrays`.

        Returns:
            The model, with the states that were found as its labels.

        Raises:
            ModelError: ``step`` or ``actions`` fails or gives a bad value, probabilities do not sum
                to 1, or there are more than ``max_states`` states. The message names the state and
                the action.

        Examples:
            Stake some of your coins on a game that you win four times in ten, until you have 0 or
            4. Reaching 4 pays 1, and it is best to be bold.

            >>> import rsmdp
            >>> def step(coins, stake):
            ...     yield 0.4, coins + stake, float(coins + stake == 4), coins + stake == 4
            ...     yield 0.6, coins - stake, 0.0, coins == stake
            >>> def stakes(coins):
            ...     return range(1, min(coins, 4 - coins) + 1)
            >>> game = rsmdp.MDP.from_function(step, start=2, actions=stakes)
            >>> solution = rsmdp.solve_total(game)
            >>> solution.action(2), round(solution.start_value, 6)
            (2, 0.4)
        """
        return cls.from_outcomes(
            **explore(step, start, actions, max_states, progress, STEPS),
            normalize=normalize,
            minimize=minimize,
            state_variables=state_variables,
            action_variables=action_variables,
        )

    @overload
    @classmethod
    def from_dynamics(
        cls,
        dynamics: Callable[[Variables, Variables, Variables], Sequence[object]],
        states: Mapping[str, Iterable[Label]],
        actions: Mapping[str, Iterable[Label]],
        noise: Mapping[str, Foreign] | None = None,
        *,
        available: Callable[[Variables, Variables], ArrayLike] | None = None,
        initial: Start | None = None,
        minimize: bool = False,
        cuts: Mapping[str, float | tuple[float, float]] | None = None,
        points: Mapping[str, int] | int | None = None,
        off_grid: OffGrid | None = None,
        merge: bool = True,
        action_labels: Iterable[Hashable] | None = None,
        client: None = None,
        progress: bool | None = None,
    ) -> "MDP": ...

    @overload
    @classmethod
    def from_dynamics(
        cls,
        dynamics: Callable[[Variables, Variables, Variables], Sequence[object]],
        states: Mapping[str, Iterable[Label]],
        actions: Mapping[str, Iterable[Label]],
        noise: Mapping[str, Foreign] | None = None,
        *,
        available: Callable[[Variables, Variables], ArrayLike] | None = None,
        initial: Start | None = None,
        minimize: bool = False,
        cuts: Mapping[str, float | tuple[float, float]] | None = None,
        points: Mapping[str, int] | int | None = None,
        off_grid: OffGrid | None = None,
        merge: bool = True,
        action_labels: Iterable[Hashable] | None = None,
        client: Client,
        progress: bool | None = None,
    ) -> ShardedMDP: ...

    @classmethod
    def from_dynamics(
        cls,
        dynamics: Callable[[Variables, Variables, Variables], Sequence[object]],
        states: Mapping[str, Iterable[Label]],
        actions: Mapping[str, Iterable[Label]],
        noise: Mapping[str, Foreign] | None = None,
        *,
        available: Callable[[Variables, Variables], ArrayLike] | None = None,
        initial: Start | None = None,
        minimize: bool = False,
        cuts: Mapping[str, float | tuple[float, float]] | None = None,
        points: Mapping[str, int] | int | None = None,
        off_grid: OffGrid | None = None,
        merge: bool = True,
        action_labels: Iterable[Hashable] | None = None,
        client: Client | None = None,
        progress: bool | None = None,
    ) -> "MDP | ShardedMDP":
        """Build a model from named variables and one vectorised function.

        The states are all combinations of their variables' values, the last changing fastest, and
        so are the actions. A label is the tuple of values; with one variable, its value. In a
        large model, actions whose outcomes differ only by a sure reward share them, as in
        `from_stages`.

        Args:
            dynamics: ``dynamics(s, a, w)`` gets arrays that broadcast, such as ``s.stock``,
                ``a.order`` and ``w.demand``. It returns ``({"stock": ...}, reward)``, with
                ``terminated`` as an optional third, and then optionally a dictionary of further
                costs. It only sees actions that are available.
            states: The values of each state variable: numbers, or text.
            actions: The values of each action variable.
            noise: For each variable a SciPy distribution, or ``(values, probabilities)``.
                The probabilities may be a function of ``(s, a, w)``; otherwise the variables are
                independent.
            available: ``available(s, a)`` says whether the state offers the action.
            initial: The start, as in `with_initial`. Uniform by default.
            minimize: ``dynamics`` returns costs, as in `from_arrays`.
            cuts: For a SciPy distribution, its greatest value or ``(least, greatest)``. By default
                an unbounded one is cut where 1e-10 lies beyond. That mass goes to the last value.
            points: For a continuous distribution, the number of points that stand in for it. One
                number serves all of them.
            off_grid: For a next value between the points of its grid, ``"split"`` shares its
                probability between both neighbours so as to keep the mean, and ``"nearest"``
                rounds it. With either, a value beyond an end goes to that end. A mapping gives
                each variable its own rule. By default such a value is an error.
            merge: Merge the outcomes of an action that differ only in their probability.
            action_labels: A label for each action, in place of its variables' values.
            client: A Dask client. Each worker then builds and keeps its own states' outcomes, and
                the result is a `ShardedMDP`.
            progress: Show progress; by default, only on a terminal and for long builds.

        Returns:
            The model; given a ``client``, a `ShardedMDP`.

        Raises:
            ModelError: An argument is wrong, the model would not fit in memory, a state has no
                available action, or ``dynamics`` returned a bad value, such as one that is off its
                grid.

        Examples:
            Order up to two units at 1 each, and then sell one for 3 with probability 0.8.

            >>> import numpy as np
            >>> import rsmdp
            >>> def dynamics(s, a, w):
            ...     sold = np.minimum(s.stock + a.order, w.demand)
            ...     return {"stock": s.stock + a.order - sold}, 3 * sold - a.order
            >>> shop = rsmdp.MDP.from_dynamics(
            ...     dynamics,
            ...     states={"stock": range(3)},
            ...     actions={"order": range(3)},
            ...     noise={"demand": ([0, 1], [0.2, 0.8])},
            ...     available=lambda s, a: s.stock + a.order <= 2,
            ... )
            >>> rsmdp.solve_average(shop).gain.round(6).tolist()
            [1.6, 1.6, 1.6]
        """
        given = Arguments(
            states,
            actions,
            noise,
            available,
            cuts,
            points,
            off_grid,
            merge,
            action_labels,
            minimize,
        )
        checked = read_dynamics(dynamics, given)
        start = _start_of(checked, initial)
        if client is not None:
            return build_sharded(checked, start, client, progress)
        return _built_model(table_from_dynamics(checked, progress), checked.names, start)

    @overload
    @classmethod
    def from_stages(
        cls,
        decide: Callable[[Variables, Variables], Sequence[object]],
        chance: Callable[[Variables, Variables], Sequence[object]],
        states: Mapping[str, Iterable[Label]],
        actions: Mapping[str, Iterable[Label]],
        noise: Mapping[str, Foreign] | None = None,
        *,
        available: Callable[[Variables, Variables], ArrayLike] | None = None,
        initial: Start | None = None,
        minimize: bool = False,
        cuts: Mapping[str, float | tuple[float, float]] | None = None,
        points: Mapping[str, int] | int | None = None,
        off_grid: OffGrid | None = None,
        merge: bool = True,
        action_labels: Iterable[Hashable] | None = None,
        client: None = None,
        progress: bool | None = None,
    ) -> "MDP": ...

    @overload
    @classmethod
    def from_stages(
        cls,
        decide: Callable[[Variables, Variables], Sequence[object]],
        chance: Callable[[Variables, Variables], Sequence[object]],
        states: Mapping[str, Iterable[Label]],
        actions: Mapping[str, Iterable[Label]],
        noise: Mapping[str, Foreign] | None = None,
        *,
        available: Callable[[Variables, Variables], ArrayLike] | None = None,
        initial: Start | None = None,
        minimize: bool = False,
        cuts: Mapping[str, float | tuple[float, float]] | None = None,
        points: Mapping[str, int] | int | None = None,
        off_grid: OffGrid | None = None,
        merge: bool = True,
        action_labels: Iterable[Hashable] | None = None,
        client: Client,
        progress: bool | None = None,
    ) -> ShardedMDP: ...

    @classmethod
    def from_stages(
        cls,
        decide: Callable[[Variables, Variables], Sequence[object]],
        chance: Callable[[Variables, Variables], Sequence[object]],
        states: Mapping[str, Iterable[Label]],
        actions: Mapping[str, Iterable[Label]],
        noise: Mapping[str, Foreign] | None = None,
        *,
        available: Callable[[Variables, Variables], ArrayLike] | None = None,
        initial: Start | None = None,
        minimize: bool = False,
        cuts: Mapping[str, float | tuple[float, float]] | None = None,
        points: Mapping[str, int] | int | None = None,
        off_grid: OffGrid | None = None,
        merge: bool = True,
        action_labels: Iterable[Hashable] | None = None,
        client: Client | None = None,
        progress: bool | None = None,
    ) -> "MDP | ShardedMDP":
        """Build a model in which a sure decision is followed by chance.

        A decision leads to a *post-decision state*, such as the stock once an order has arrived,
        and chance acts on that alone. Its outcomes are stored once, and measured once a sweep,
        however many states and actions lead to it. The result is an `MDP` like any other, in which
        both stages together are one step.

        Args:
            decide: ``decide(s, a)`` returns ``({"stock": ...}, reward)``: the post-decision state,
                and what the decision pays. Its variables may have any names, and need no grid. An
                optional third entry says which decisions terminate, and no chance follows those.
            chance: ``chance(p, w)`` gets the post-decision state and the noise. It returns the
                next state and a further reward, just as the function of `from_dynamics` does.
            noise: As in `from_dynamics`, but probabilities that are a function take ``(p, w)``.

        The other arguments are those of `from_dynamics`. Either stage may return a dictionary of
        further costs last; those of one name add up.

        Returns:
            The model; given a ``client``, a `ShardedMDP`, whose outcomes are not shared.

        Raises:
            ModelError: An argument is wrong, the model would not fit in memory, or a function
                returned a bad value. The message names the stage, the state and the variable.

        Examples:
            Order up to two units at 1 each, and then sell one for 3 with probability 0.8.

            >>> import numpy as np
            >>> import rsmdp
            >>> def decide(s, a):
            ...     return {"shelf": s.stock + a.order}, -a.order
            >>> def chance(p, w):
            ...     sold = np.minimum(p.shelf, w.demand)
            ...     return {"stock": p.shelf - sold}, 3 * sold
            >>> shop = rsmdp.MDP.from_stages(
            ...     decide,
            ...     chance,
            ...     states={"stock": range(3)},
            ...     actions={"order": range(3)},
            ...     noise={"demand": ([0, 1], [0.2, 0.8])},
            ...     available=lambda s, a: s.stock + a.order <= 2,
            ... )
            >>> round(float(rsmdp.solve_average(shop).gain[0]), 6)
            1.6
        """
        given = Arguments(
            states,
            actions,
            noise,
            available,
            cuts,
            points,
            off_grid,
            merge,
            action_labels,
            minimize,
        )
        checked = read_stages(decide, chance, given)
        start = _start_of(checked, initial)
        if client is not None:
            return build_sharded(in_one_stage(decide, checked), start, client, progress)
        return _built_model(table_from_stages(decide, checked, progress), checked.names, start)

    @classmethod
    def from_arrays(
        cls,
        P: Matrices,
        R: Matrices,
        available: ArrayLike | None = None,
        initial: Start | None = None,
        *,
        state_labels: Iterable[Hashable] | None = None,
        action_labels: Iterable[Hashable] | None = None,
        normalize: bool = False,
        axes: str | Sequence[str] | None = None,
        minimize: bool = False,
        state_variables: Iterable[str] | None = None,
        action_variables: Iterable[str] | None = None,
        costs: Mapping[str, CostLike] | None = None,
    ) -> "MDP":
        """Build a model from transition matrices.

        Args:
            P: ``P[action][state, next_state]``: an (A, S, S) array, or a sequence of A dense or
                sparse (S, S) matrices.
            R: Rewards of shape (S,), (S, A), or shaped like ``P``.
            available: (S, A) booleans. ``P`` and ``R`` are ignored where it is false.
            initial: The start, as in `with_initial`. Uniform by default.
            state_labels: A distinct label for each state.
            action_labels: A distinct label for each action.
            normalize: Rescale rows that miss 1 by more than float32 rounding.
            axes: The order of the axes of ``P``, such as QuantEcon's ``"state, action, next"``.
                When it is given, a reward of −inf also makes an action unavailable.
            minimize: The numbers are costs. The model holds their negatives as its rewards, and
                it and its solutions are shown as costs.
            state_variables: A name for each part of a state's label. By default, the fields of
                labels that are named tuples or dataclasses.
            action_variables: Likewise for the actions.
            costs: Further costs by name, as in `with_costs`.

        Returns:
            The model, with one outcome for each positive entry of ``P``.

        Raises:
            ModelError: The shapes do not agree, a row of ``P`` is not a distribution, a reward is
                not finite, a state has no available action, or the labels are not distinct.

        Examples:
            A machine is good or worn. Running it may wear it, and a repair makes it good.

            >>> import rsmdp
            >>> run = [[0.9, 0.1], [0.0, 1.0]]
            >>> repair = [[1.0, 0.0], [1.0, 0.0]]
            >>> machine = rsmdp.MDP.from_arrays(
            ...     P=[run, repair],
            ...     R=[[5, -3], [1, -3]],
            ...     state_labels=["good", "worn"],
            ...     action_labels=["run", "repair"],
            ...     axes="action, state, next",
            ... )
            >>> rsmdp.solve_average(machine).action("worn")
            'repair'
        """
        if axes is not None:
            reward_sign = -1 if minimize else 1
            P, R, available = in_our_order(P, R, available, axes, reward_sign)
        table, names = table_from_arrays(P, R, available, state_labels, action_labels, normalize)
        if axes is None:
            warn_if_ambiguous(P, available)

        names = in_own_terms(names, state_variables, action_variables, minimize)
        start = start_or_uniform(initial, names, np.ones(table.n_states, bool), normalize)
        if minimize:
            table = replace(
                table, row_reward=0.0 - table.row_reward, outcome_reward=0.0 - table.outcome_reward
            )
        return assemble_model(table, names, start).with_costs(**(costs or {}))

    @classmethod
    def from_quantecon(
        cls, ddp: Foreign, initial: Start | None = None, **options: Unpack[MDPOptions]
    ) -> "MDP":
        """Return the model of QuantEcon's ``DiscreteDP``, in either of its forms.

        An action whose reward is −inf is unavailable. ``beta`` is not part of a model: pass it to
        the solver as ``discount``. The other arguments are those of `from_outcomes`.

        Returns:
            The model, with the same numbers for its states and actions.

        Raises:
            ModelError: ``ddp`` lacks ``Q``, ``R`` or ``beta``, or its arrays do not describe a
                model.

        Examples:
            Anything with the attributes of a ``DiscreteDP`` will do. The reward −inf leaves
            the second state only one action.

            >>> from types import SimpleNamespace
            >>> import numpy as np
            >>> import rsmdp
            >>> R = np.array([[5, 10], [-1, -np.inf]])
            >>> Q = np.array([[[0.5, 0.5], [0, 1]], [[0, 1], [0.5, 0.5]]])
            >>> ddp = SimpleNamespace(R=R, Q=Q, beta=0.95)  # Or DiscreteDP(R, Q, 0.95).
            >>> mdp = rsmdp.MDP.from_quantecon(ddp)
            >>> rsmdp.solve_discounted(mdp, discount=ddp.beta).value.round(4).tolist()
            [-8.5714, -20.0]
        """
        if not is_discrete_dp(ddp):
            raise ModelError(f"expected QuantEcon's DiscreteDP, not {type(ddp).__name__}")
        if np.ndim(ddp.R) == 2:
            return cls.from_arrays(ddp.Q, ddp.R, initial=initial, axes=QUANTECON_AXES, **options)

        options.setdefault("state_labels", range(ddp.Q.shape[1]))
        state, action, successor, probability, reward = pair_outcomes(ddp)
        return cls.from_outcomes(
            state, action, successor, probability, reward, None, initial, **options
        )

    @classmethod
    def from_outcomes(
        cls,
        state: LabelColumn,
        action: LabelColumn,
        next_state: LabelColumn,
        probability: ArrayLike,
        reward: ArrayLike,
        terminated: ArrayLike | None = None,
        initial: Start | None = None,
        *,
        state_labels: Iterable[Hashable] | None = None,
        action_labels: Iterable[Hashable] | None = None,
        normalize: bool = False,
        minimize: bool = False,
        state_variables: Iterable[str] | None = None,
        action_variables: Iterable[str] | None = None,
        costs: Mapping[str, ArrayLike] | None = None,
    ) -> "MDP":
        """Build a model from columns with one entry for each outcome, in any order.

        A column of numbers holds indices. One with anything else holds labels, which are sorted
        unless ``state_labels`` or ``action_labels`` gives their order.

        A state's actions are those listed for it. Outcomes with the same successor stay
        separate, and those of probability zero are dropped. A state that only terminating
        outcomes reach needs no outcomes of its own, and is left out of the default start.
        ``costs`` holds further columns by name. The other arguments are those of `from_arrays`.

        A single number in place of a column holds for every outcome.

        Returns:
            The model.

        Raises:
            ModelError: The columns differ in length, an entry is not valid, the probabilities of an
                action do not sum to 1, or a state that can be entered has no action.

        Examples:
            Stopping pays 1. Playing ends with nothing or pays 3 and goes on, on the toss of a coin.

            >>> import rsmdp
            >>> game = rsmdp.MDP.from_outcomes(
            ...     state=["in", "in", "in"],
            ...     action=["stop", "play", "play"],
            ...     next_state=["out", "out", "in"],
            ...     probability=[1, 0.5, 0.5],
            ...     reward=[1, 0, 3],
            ...     terminated=[True, True, False],
            ... )
            >>> rsmdp.solve_total(game).action("in"), rsmdp.solve_total(game, "es:0.5").action("in")
            ('play', 'stop')
        """
        costs = costs or {}
        further = {f"cost {check_cost_name(name)}": column for name, column in costs.items()}
        record, ordered = read_outcomes(
            GivenOutcomes(state, action, next_state, probability, reward, terminated),
            further,
            initial,
            state_labels=state_labels,
            action_labels=action_labels,
            normalize=normalize,
            minimize=minimize,
            state_variables=state_variables,
            action_variables=action_variables,
        )
        ordered_costs = dict(zip(costs, ordered.values(), strict=True))
        return new_model(cls, record).with_costs(**ordered_costs)

    @classmethod
    def from_frame(
        cls,
        frame: "pandas.DataFrame",
        *,
        columns: ColumnRoles | None = None,
        initial: Start | None = None,
        normalize: bool = False,
        costs: str | Iterable[str] | None = None,
    ) -> "MDP":
        """Build a model from a pandas or polars frame with one outcome in each row.

        It has the columns of a CSV file, and the other arguments are those of `read_csv`. As
        there, ids are labels even if they are numbers.

        Returns:
            The model, with the frame's ids as its labels.

        Raises:
            ModelError: A column is missing or ambiguous, a cell is not valid, probabilities do not
                sum to 1, or the frame has rates or durations.

        Examples:
            >>> import pandas
            >>> import rsmdp
            >>> rows = [("good", "run", "good", 0.9, 5), ("good", "run", "worn", 0.1, 5)]
            >>> rows += [("worn", "repair", "good", 1.0, -8)]
            >>> titles = ["state", "action", "next_state", "probability", "reward"]
            >>> rsmdp.MDP.from_frame(pandas.DataFrame(rows, columns=titles))
            MDP(2 states, 2 actions, 3 outcomes)
        """
        arguments = frame_arguments(frame, ColumnMapping(columns, costs=costs), initial, normalize)
        if arguments.keys() & {"rate", "duration"}:
            raise ModelError("the frame has rates or durations, so use TimedMDP.from_frame")
        if "sets" in arguments:
            build = partial(from_set_columns, cls.from_outcomes)
            return build_with_terminal_states(build, arguments)
        return build_with_terminal_states(cls.from_outcomes, arguments)

    @classmethod
    def from_env(cls, env: Foreign, *, normalize: bool = False, check: bool = True) -> "MDP":
        """Return the model of an `MDPEnv`, or of any environment with a toy-text ``P`` table.

        Time limits are not part of the model. A wrapper that changes rewards, actions or
        observations is refused. If it has a ``step`` or ``reset`` that is not known to follow the
        table, a copy of it is played and compared, unless ``check`` is false.

        Returns:
            The model. The solvers also take the environment itself.

        Raises:
            ModelError: The environment has no table, does not follow it, is a vector environment or
                a timed one, or has a wrapper that changes the model.

        Examples:
            The best chance of crossing the frozen lake is 14/17.

            >>> import gymnasium
            >>> import rsmdp
            >>> lake = rsmdp.MDP.from_env(gymnasium.make("FrozenLake-v1"))
            >>> round(rsmdp.solve_total(lake).start_value, 4)
            0.8235
        """
        wrappers, layers = split_at_table(env)
        own = getattr(layers[0], "mdp", None) if len(layers) == 1 else None
        if isinstance(own, MDP):
            mdp = own
        elif isinstance(own, Model):
            raise internals(own).not_plain()
        else:
            mdp = cls.from_outcomes(**toy_text_arguments(layers), normalize=normalize)

        start = checked_start(mdp, wrappers, layers) if check else None
        if start is None:
            return mdp
        return changed(mdp, initial=start, terminal=np.empty(0, np.int64))

    def outcomes(self, state: Label, action: Label) -> list[Outcome]:
        """Return the outcomes of one action in one state. An integer is an index; else a label.

        Returns:
            The outcomes, with indices for their next states.

        Raises:
            ModelError: The state or the action is unknown, or the action is not available there.

        Examples:
            >>> import rsmdp
            >>> coin = rsmdp.MDP.from_outcomes(0, 0, 0, probability=0.5, reward=[0, 1])
            >>> coin.outcomes(0, 0)[1]
            Outcome(probability=0.5, next_state=0, reward=1.0, terminated=False)
        """
        row = np.array([self._row(state, action)])
        alone = self._record.table.with_rows(np.array([0, 1]), row)
        columns = (alone.probability, alone.successor, alone.rewards(), alone.terminations())
        return [Outcome(*each) for each in zip(*(c.tolist() for c in columns), strict=True)]

    def to_outcomes(self) -> Outcomes:
        """Return a copy of all the outcomes, ordered by state and action."""
        table = self._record.table
        return Outcomes(
            *self._record.outcome_indices(),
            probability=table.probability.copy(),
            reward=table.rewards(),
            terminated=table.terminations().copy(),
        )

    @property
    def costs(self) -> dict[str, Floats]:
        """Each further cost, with one entry for each outcome in the order of `to_outcomes`."""
        return {name: cost.view() for name, cost in self._record.costs.items()}

    def with_costs(self, /, **costs: CostLike | None) -> "MDP":
        """Return the same model with further costs, on which `solve_constrained` can set limits.

        Each is an (S, A) or (S,) array, one entry for each outcome in the order of `to_outcomes`,
        a mapping from states' labels, or a function of the labels of a state, an action and the
        next state. None removes the cost of that name.

        Returns:
            A new model.

        Raises:
            ModelError: A name is not allowed, or a cost has another shape or is not finite.

        Examples:
            >>> import rsmdp
            >>> mdp = rsmdp.MDP.from_outcomes(0, [0, 1], 0, probability=1, reward=[1, 3])
            >>> mdp.with_costs(fuel=[[2, 5]]).costs["fuel"].tolist()
            [2.0, 5.0]
        """
        if not costs:
            return self
        given = {check_cost_name(name): cost for name, cost in costs.items() if cost is not None}

        record = self._record
        new_costs = {name: cost for name, cost in record.costs.items() if name not in costs}
        for name, cost in given.items():
            new_costs[name] = read_cost(name, cost, record.table, record.names, record.terminal)
        return changed(self, costs=new_costs)

    def reaching(self, states: StateSet) -> Floats:
        """Return the cost whose total is the chance of reaching some states, for `with_costs`.

        ``states`` is a label, a collection of them, an (S,) mask, or a function that tells of a
        label whether it is one. The process must start outside them, and enter them at most once.

        Returns:
            One number for each outcome, which is 1 if it enters these states.

        Raises:
            ModelError: A label is unknown, or the process can start in these states or enter them
                twice.

        Examples:
            >>> import rsmdp
            >>> trip = rsmdp.MDP.from_outcomes(
            ...     "road", "drive", ["home", "ditch"], [0.9, 0.1], reward=0, terminated=True
            ... )
            >>> trip = trip.with_costs(crash=trip.reaching("ditch"))
            >>> round(rsmdp.expected_costs(trip, [0, 0, 0], total=True)["crash"], 6)
            0.1
        """
        return entry_indicator(states, self._record.table, self._record.names, self.initial)

    def with_ambiguity(self, sets: AmbiguitySet | None, *, optimistic: bool = False) -> "MDP":
        """Return the same model with doubt about its probabilities; None removes any.

        The solvers and `evaluate` then take the worst distribution in each state and action's set,
        or if ``optimistic`` the best. Simulation and environments keep to the model's own.

        Returns:
            A new model.

        Raises:
            ModelError: ``sets`` is of another type or shape, or some set holds no distribution.

        Examples:
            A coin pays 0 or 1, and its probabilities may be off by 0.1.

            >>> import rsmdp
            >>> coin = rsmdp.MDP.from_outcomes(0, 0, 0, probability=0.5, reward=[0, 1])
            >>> doubted = coin.with_ambiguity(rsmdp.TotalVariation(radius=0.1))
            >>> rsmdp.solve_average(doubted).gain.round(6).tolist()
            [0.4]
        """
        return changed(self, table=table_with_sets(self, sets, optimistic))

    @property
    def ambiguity(self) -> AmbiguitySet | None:
        """The sets given to `with_ambiguity`, or None if the probabilities are certain."""
        return sets_of(self)

    @property
    def optimistic(self) -> bool:
        """Whether it has such sets, and the best case in them is taken."""
        sets = self._record.table.ambiguity
        return sets is not None and sets.optimistic

    def structure(self) -> Structure:
        """Return the classes, end components and periods. Print the result to read it.

        Returns:
            Which states can reach which.

        Examples:
            State 0 is left for good, and states 1 and 2 take turns.

            >>> import rsmdp
            >>> mdp = rsmdp.MDP.from_outcomes([0, 1, 2], 0, [1, 2, 1], probability=1, reward=0)
            >>> [states.tolist() for states in mdp.structure().classes]
            [[0], [1, 2]]
        """
        table, restart = restarting(self._record.table, self._record.initial, shared=True)
        return structure_of(table, restart, self.state_labels)


class GivenOutcomes(NamedTuple):
    """The columns of `MDP.from_outcomes`, not yet checked."""

    state: LabelColumn
    action: LabelColumn
    next_state: LabelColumn
    probability: ArrayLike
    reward: ArrayLike
    terminated: ArrayLike | None


def read_outcomes(
    columns: GivenOutcomes,
    further: Mapping[str, ArrayLike],
    initial: Start | None,
    *,
    state_labels: Iterable[Hashable] | None = None,
    action_labels: Iterable[Hashable] | None = None,
    normalize: bool = False,
    minimize: bool = False,
    state_variables: Iterable[str] | None = None,
    action_variables: Iterable[str] | None = None,
) -> tuple[MDPInternals, dict[str, Floats]]:
    """Return the record of these outcomes, and the ``further`` columns in its table's order."""
    if minimize:
        columns = columns._replace(reward=0.0 - real_array("reward", columns.reward))

    ordered: dict[str, Any] = dict(further)  # Each column is replaced in place.
    table, names, has_outcomes = table_from_outcomes(
        columns, state_labels, action_labels, normalize, ordered
    )
    names = in_own_terms(names, state_variables, action_variables, minimize)
    record = MDPInternals(
        local_table=table,
        names=names,
        initial=start_or_uniform(initial, names, has_outcomes, normalize),
        terminal=np.flatnonzero(~has_outcomes),
    )
    return record, ordered


def assemble_model(
    table: Table, names: Names, initial: Floats, terminal: Ints | Sequence[int] = ()
) -> MDP:
    """Return the model of parts that need no checking."""
    record = MDPInternals(
        local_table=table, names=names, initial=initial, terminal=np.asarray(terminal, np.int64)
    )
    return new_model(MDP, record)


def _start_of(dynamics: Dynamics, initial: Start | None) -> Floats:
    every_state = np.broadcast_to(True, dynamics.states.size)
    return start_or_uniform(initial, dynamics.names, every_state, False)


def _built_model(built: Built, names: Names, initial: Floats) -> MDP:
    return changed(assemble_model(built.table, names, initial), cuts=built.cuts, costs=built.costs)


def with_table(model: Model, table: Table, *cautions: Caution) -> MDP:
    """Return the `MDP` of a table with a model's names, start and terminal states, and no more."""
    old = internals(model)
    record = MDPInternals(
        local_table=table,
        names=old.names,
        initial=old.initial,
        terminal=old.terminal,
        cautions=cautions,
    )
    return new_model(MDP, record)


def paying(model: MDP, rewards: Floats) -> MDP:
    """Return the model in which each row pays this reward, without further costs or cuts."""
    table = replace(table_of(model), row_reward=rewards, outcome_reward=np.empty(0))
    return with_table(model, table)
