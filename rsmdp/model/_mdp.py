"""The finite Markov decision process."""

from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from rsmdp._core import Bools, Floats, Ints, ModelError, Table, frozen
from rsmdp._labels import Names, some
from rsmdp.model._ambiguity import AMBIGUOUS, AmbiguitySet, in_words, lay_out, sets_of
from rsmdp.model._base import PLAIN, Model
from rsmdp.model._checks import in_own_terms, start_or_uniform
from rsmdp.model._closing import restarting
from rsmdp.model._costs import COST_PREFIX, check_cost_name, entering, read_cost
from rsmdp.model._structure import Structure, structure_of
from rsmdp.model.build import (
    QUANTECON_AXES,
    STEPS,
    USUAL_STATES,
    check_fits,
    explore,
    in_our_order,
    is_discrete_dp,
    pair_outcomes,
    read_dynamics,
    table_from_arrays,
    table_from_dynamics,
    warn_if_ambiguous,
)
from rsmdp.model.cluster import ShardedMDP
from rsmdp.model.environments import checked_start, split_at_table, toy_text_arguments
from rsmdp.model.tabular import (
    NOMINAL,
    ColumnMapping,
    frame_arguments,
    from_set_columns,
    set_columns,
)


class Outcome(NamedTuple):
    """One result of an action, in the order of Gymnasium's ``P[state][action]``."""

    probability: float
    next_state: int
    reward: float
    terminated: bool


class Outcomes(NamedTuple):
    """All the outcomes of a model, as the columns that `MDP.from_outcomes` takes."""

    state: Ints
    action: Ints
    next_state: Ints
    probability: Floats
    reward: Floats
    terminated: Bools


class MDP(Model):
    """A finite Markov decision process: an immutable, sparse list of outcomes.

    Build one with `from_function`, `from_dynamics`, `from_arrays` or another ``from_`` method.
    Arrays number the states and actions from 0, and each has a label too. Rewards are maximised.
    """

    #: Each further cost of each outcome.
    _costs: Mapping[str, Floats] = {}

    @classmethod
    def from_function(
        cls,
        step: Callable[[Any, Any], Iterable[Any]],
        start: Any,
        actions: Iterable[Hashable] | Callable[[Any], Iterable[Hashable]],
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
        """
        return cls.from_outcomes(
            **explore(step, start, actions, max_states, progress, STEPS),
            normalize=normalize,
            minimize=minimize,
            state_variables=state_variables,
            action_variables=action_variables,
        )

    @classmethod
    def from_dynamics(
        cls,
        dynamics: Callable[[Any, Any, Any], Any],
        states: Mapping[str, Any],
        actions: Mapping[str, Any],
        noise: Mapping[str, Any] | None = None,
        *,
        available: Callable[[Any, Any], Any] | None = None,
        initial: Any = None,
        minimize: bool = False,
        cuts: Mapping[str, Any] | None = None,
        merge: bool = True,
        action_labels: Iterable[Hashable] | None = None,
        client: Any = None,
        progress: bool | None = None,
    ) -> Any:
        """Build a model from named variables and one vectorised function.

        The states are all combinations of their variables' values, the last changing fastest, and
        so are the actions. A label is the tuple of values; with one variable, its value.

        Args:
            dynamics: ``dynamics(s, a, w)`` gets arrays that broadcast, such as ``s.stock``,
                ``a.order`` and ``w.demand``. It returns ``({"stock": ...}, reward)``, with
                ``terminated`` as an optional third, and then optionally a dictionary of further
                costs. It only sees actions that are available.
            states: The values of each state variable: numbers, or text.
            actions: The values of each action variable.
            noise: For each variable a discrete SciPy distribution, or ``(values, probabilities)``.
                The probabilities may be a function of ``(s, a, w)``; otherwise the variables are
                independent.
            available: ``available(s, a)`` says whether the state offers the action.
            initial: The start, as in `with_initial`. Uniform by default.
            minimize: ``dynamics`` returns costs, as in `from_arrays`.
            cuts: For a SciPy distribution, its greatest value or ``(least, greatest)``. By default
                an unbounded one is cut where 1e-10 lies beyond. That mass goes to the last value.
            merge: Merge the outcomes of an action that differ only in their probability.
            action_labels: A label for each action, in place of its variables' values.
            client: A Dask client. Each worker then builds and keeps its own states' outcomes, and
                the result is a `ShardedMDP`.
            progress: Show progress; by default, only on a terminal and for long builds.
        """
        checked = read_dynamics(
            dynamics, states, actions, noise, available, cuts, merge, action_labels, minimize
        )
        start = start_or_uniform(initial, checked.names, np.ones(checked.states.size, bool), False)
        if client is not None:
            return ShardedMDP._build(checked, start, client, progress)
        check_fits(checked)
        table, where_cut, costs = table_from_dynamics(checked, progress)
        return assemble_model(table, checked.names, start)._changed(_cuts=where_cut, _costs=costs)

    @classmethod
    def from_arrays(
        cls,
        P: Any,
        R: Any,
        available: ArrayLike | None = None,
        initial: Any = None,
        *,
        state_labels: Iterable[Hashable] | None = None,
        action_labels: Iterable[Hashable] | None = None,
        normalize: bool = False,
        axes: str | Sequence[str] | None = None,
        minimize: bool = False,
        state_variables: Iterable[str] | None = None,
        action_variables: Iterable[str] | None = None,
        costs: Mapping[str, Any] | None = None,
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
        """
        if axes is not None:
            P, R, available = in_our_order(P, R, available, axes, -1 if minimize else 1)
        table, names = table_from_arrays(P, R, available, state_labels, action_labels, normalize)
        if axes is None:
            warn_if_ambiguous(P, available)
        names = in_own_terms(names, state_variables, action_variables, minimize)
        start = start_or_uniform(initial, names, np.ones(table.n_states, bool), normalize)
        if minimize:
            paid = {name: getattr(table, name) for name in ("row_reward", "outcome_reward")}
            table = replace(table, **{name: 0.0 - each for name, each in paid.items()})
        return assemble_model(table, names, start).with_costs(**costs or {})

    @classmethod
    def from_quantecon(cls, ddp: Any, initial: Any = None, **options: Any) -> "MDP":
        """Return the model of QuantEcon's ``DiscreteDP``, in either of its forms.

        An action whose reward is −inf is unavailable. ``beta`` is not part of a model: pass it to
        the solver as ``discount``. The other arguments are those of `from_outcomes`.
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
        state: Any,
        action: Any,
        next_state: Any,
        probability: ArrayLike,
        reward: ArrayLike,
        terminated: ArrayLike | None = None,
        initial: Any = None,
        *,
        state_labels: Iterable[Hashable] | None = None,
        action_labels: Iterable[Hashable] | None = None,
        normalize: bool = False,
        minimize: bool = False,
        state_variables: Iterable[str] | None = None,
        action_variables: Iterable[str] | None = None,
        costs: Mapping[str, Any] | None = None,
    ) -> "MDP":
        """Build a model from columns with one entry for each outcome, in any order.

        A column of numbers holds indices. One with anything else holds labels, which are sorted
        unless ``state_labels`` or ``action_labels`` gives their order.

        A state's actions are those listed for it. Outcomes with the same successor stay
        separate, and those of probability zero are dropped. A state that only terminating
        outcomes reach needs no outcomes of its own, and is left out of the default start.
        ``costs`` holds further columns by name. The other arguments are those of `from_arrays`.
        """
        further = {f"cost {check_cost_name(name)}": each for name, each in (costs or {}).items()}
        mdp = cls._of_outcomes(
            (state, action, next_state, probability, reward, terminated),
            further,
            initial,
            state_labels=state_labels,
            action_labels=action_labels,
            normalize=normalize,
            minimize=minimize,
            state_variables=state_variables,
            action_variables=action_variables,
        )
        return mdp.with_costs(**dict(zip(costs or {}, further.values(), strict=True)))

    @classmethod
    def from_frame(
        cls,
        frame: Any,
        *,
        columns: Any = None,
        initial: Any = None,
        normalize: bool = False,
        costs: Any = None,
    ) -> "MDP":
        """Build a model from a pandas data frame with one outcome in each row.

        It has the columns of a CSV file, and the other arguments are those of `read_csv`. As
        there, ids are labels even if they are numbers.
        """
        arguments = frame_arguments(frame, ColumnMapping(columns, costs=costs), initial, normalize)
        if arguments.keys() & {"rate", "duration"}:
            raise ModelError("the frame has rates or durations, so use TimedMDP.from_frame")
        if "sets" in arguments:
            return from_set_columns(cls.from_outcomes, **arguments)
        return cls.from_outcomes(**arguments)

    @classmethod
    def from_env(cls, env: Any, *, normalize: bool = False, check: bool = True) -> "MDP":
        """Return the model of an `MDPEnv`, or of any environment with a toy-text ``P`` table.

        Time limits are not part of the model. A wrapper that changes rewards, actions or
        observations is refused. If it has a ``step`` or ``reset`` that is not known to follow the
        table, a copy of it is played and compared, unless ``check`` is false.
        """
        wrappers, layers = split_at_table(env)
        mdp = getattr(layers[0], "mdp", None) if len(layers) == 1 else None
        if not isinstance(mdp, MDP):
            if isinstance(mdp, Model):
                raise mdp._not_plain()
            mdp = cls.from_outcomes(**toy_text_arguments(layers), normalize=normalize)
        start = checked_start(mdp, wrappers, layers) if check else None
        return mdp if start is None else mdp._changed(_initial=start, _terminal=())

    def outcomes(self, state: Any, action: Any) -> list[Outcome]:
        """Return the outcomes of one action in one state. An integer is an index; else a label."""
        table, row = self._table, self._row(state, action)
        return [
            Outcome(
                float(table.probability[k]),
                int(table.successor[k]),
                float(
                    table.outcome_reward[k] if table.outcome_reward.size else table.row_reward[row]
                ),
                bool(table.terminated.size and table.terminated[k]),
            )
            for k in range(table.row_ptr[row], table.row_ptr[row + 1])
        ]

    def to_outcomes(self) -> Outcomes:
        """Return a copy of all the outcomes, ordered by state and action."""
        table = self._table
        numbers = table.probability.copy(), table.rewards(), table.terminations().copy()
        return Outcomes._make((*self._outcome_columns(), *numbers))

    @property
    def costs(self) -> dict[str, Floats]:
        """Each further cost, with one entry for each outcome in the order of `to_outcomes`."""
        return {name: cost.view() for name, cost in self._costs.items()}

    def with_costs(self, /, **costs: Any) -> "MDP":
        """Return the same model with further costs, on which `solve_constrained` can set limits.

        Each is an (S, A) or (S,) array, one entry for each outcome in the order of `to_outcomes`,
        a mapping from states' labels, or a function of the labels of a state, an action and the
        next state. None removes the cost of that name.
        """
        if not costs:
            return self
        kept = {name: cost for name, cost in self._costs.items() if name not in costs}
        given = {check_cost_name(name): each for name, each in costs.items() if each is not None}
        return self._changed(
            _costs=kept | {name: read_cost(self, name, each) for name, each in given.items()}
        )

    def reaching(self, states: Any) -> Floats:
        """Return the cost whose total is the chance of reaching some states, for `with_costs`.

        ``states`` is a label, a collection of them, an (S,) mask, or a function that tells of a
        label whether it is one. The process must start outside them, and enter them at most once.
        """
        return entering(self, states)

    def with_ambiguity(self, sets: AmbiguitySet | None, *, optimistic: bool = False) -> "MDP":
        """Return the same model with doubt about its probabilities; None removes any.

        The solvers and `evaluate` then take the worst distribution in each state and action's set,
        or if ``optimistic`` the best. Simulation and environments keep to the model's own.
        """
        return self._changed(_table=replace(self._table, ambiguity=lay_out(self, sets, optimistic)))

    @property
    def ambiguity(self) -> AmbiguitySet | None:
        """The sets given to `with_ambiguity`, or None if the probabilities are certain."""
        return sets_of(self)

    @property
    def optimistic(self) -> bool:
        """Whether it has such sets, and the best case in them is taken."""
        return bool(self._table.ambiguity and self._table.ambiguity.optimistic)

    @property
    def _kind(self) -> str:
        return AMBIGUOUS if self._table.ambiguity else PLAIN

    def _further_numbers(self) -> list[Floats]:
        if (sets := self._table.ambiguity) is None:
            return []
        marks = np.array([*sets.kind.encode(), sets.optimistic], float)
        return [marks, sets.reach, sets.floor, sets.opens.astype(float)]

    def _paying(self, rewards: Floats) -> "MDP":
        """Return the bare model in which each row pays this."""
        return self._with_table(
            replace(self._table, row_reward=rewards, outcome_reward=np.empty(0))
        )

    def _with_outcomes(self, outcomes: Callable[[], Ints]) -> "MDP":
        if not self._costs:
            return super()._with_outcomes(outcomes)
        kept = outcomes()
        costs = {name: frozen(cost[kept], float) for name, cost in self._costs.items()}
        return super()._with_outcomes(lambda: kept)._changed(_costs=costs)

    @property
    def _has_extras(self) -> bool:
        return bool(self._costs)

    def _draw(self, outcomes: Any, random: np.random.Generator) -> tuple[Any, dict[str, Any]]:
        """A lone cost is reported as ``"cost"`` too, as in Safety-Gymnasium."""
        costs = {name: cost[outcomes] for name, cost in self._costs.items()}
        return 0.0, costs | dict.fromkeys(["cost"] * (len(costs) == 1), next(iter(costs.values())))

    def _numbers(self, outcomes: Any) -> dict[str, Floats]:
        costs = {COST_PREFIX + name: cost[outcomes] for name, cost in self._costs.items()}
        numbers = super()._numbers(outcomes) | costs
        if (sets := self._table.ambiguity) is None:
            return numbers
        # Under its usual title, a release without ambiguity would read the table as certain.
        return {NOMINAL: numbers.pop("probability")} | set_columns(sets, outcomes) | numbers

    def _traits(self) -> list[str]:
        costs = [f"further costs {some(list(self._costs))}"] * bool(self._costs)
        return (
            super()._traits()
            + costs
            + ([in_words(sets)] if (sets := self._table.ambiguity) else [])
        )

    def _with_table(self, table: Table, *cautions: Any) -> "MDP":
        return assemble_model(table, self._names, self._initial, self._terminal)._changed(
            _cautions=cautions
        )

    def structure(self) -> Structure:
        """Return the classes, end components and periods. Print the result to read it."""
        return structure_of(*restarting(self._table, self._initial, shared=True), self.state_labels)


def assemble_model(table: Table, names: Names, initial: Floats, terminal: Any = ()) -> MDP:
    return MDP._of({"_table": table, "_names": names, "_initial": initial, "_terminal": terminal})
