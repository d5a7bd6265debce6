"""Other risk-neutral solvers. Each offers several settings, and only its solve is timed."""

import warnings
from collections.abc import Callable, Iterator
from functools import partial
from importlib.util import find_spec
from typing import Any, NamedTuple, TypeAlias
from unittest import mock

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from experiments.benchmarks._models import Arrays
from experiments.benchmarks._timing import Run

_MOST_SWEEPS = 10**6

#: An object of a peer's library, none of which declares its types.
Foreign: TypeAlias = Any


class Contender(NamedTuple):
    """``prepare()`` returns the run to time; ``answer`` reads the gain or values off its result."""

    setting: str
    prepare: Callable[[], Run]
    answer: Callable[[Foreign], ArrayLike] = np.asarray


def scipy_loop(arrays: Arrays, discount: float | None, tol: float) -> float | np.ndarray:
    """Relative value iteration in ten lines; with a discount, it stops on MacQueen's bounds."""
    P, R = arrays.stacked, arrays.mean_reward
    w, weight = np.zeros(R.shape[1]), 1 if discount is None else discount / (1 - discount)
    while True:
        new = (R + (P @ (w if discount is None else discount * w)).reshape(R.shape)).max(axis=0)
        change = new - w
        low, high = change.min(), change.max()
        if weight * (high - low) < tol:
            return (low + high) / 2 if discount is None else new + weight * (low + high) / 2
        w = new - new[0]


def _scipy(arrays: Arrays, discount: float | None, tol: float) -> Iterator[Contender]:
    yield Contender("", lambda: partial(scipy_loop, arrays, discount, tol))


def _quantecon(arrays: Arrays, discount: float | None, tol: float) -> Iterator[Contender]:
    from quantecon.markov import DiscreteDP

    if discount is None:
        return
    n_actions, size = arrays.mean_reward.shape
    if isinstance(arrays.P, np.ndarray):
        problem = DiscreteDP(arrays.mean_reward.T.copy(), arrays.P.swapaxes(0, 1).copy(), discount)
    else:
        state, action = np.divmod(np.arange(size * n_actions), n_actions)
        Q = sparse.csr_matrix(arrays.stacked[action * size + state])
        problem = DiscreteDP(arrays.mean_reward.T.ravel(), Q, discount, state, action)
    settings = [{"method": "mpi", "k": k} for k in (3, 8, 20, 100)]
    if arrays.factorisable:
        settings.append({"method": "pi"})
    for setting in settings:
        run = partial(problem.solve, epsilon=tol, max_iter=_MOST_SWEEPS, **setting)
        yield Contender(" ".join(map(str, setting.values())), partial(_same, run), lambda r: r.v)


def _mdpsolver(arrays: Arrays, discount: float | None, tol: float) -> Iterator[Contender]:
    import mdpsolver

    matrices = [sparse.csr_array(matrix) for matrix in arrays.P]
    if sum(matrix.nnz for matrix in matrices) > 10**7:  # It takes its model as Python lists.
        return

    def nested(name: str) -> list[list[list[float]]]:
        rows = (np.split(getattr(matrix, name), matrix.indptr[1:-1]) for matrix in matrices)
        return [[row.tolist() for row in state] for state in zip(*rows, strict=True)]

    lists = {"tranMatProbs": nested("data"), "tranMatColumns": nested("indices")}

    def prepare(**setting: object) -> Run:
        model = mdpsolver.model()
        model.mdp(discount=discount or 0.5, rewards=arrays.mean_reward.T.tolist(), **lists)
        criterion = "average" if discount is None else "discounted"

        def run() -> Foreign:
            model.solve(tolerance=tol, criterion=criterion, makeFinalCheck=False, **setting)
            return model

        return run

    def answer(model: Foreign) -> np.ndarray:
        w, R = np.array(model.getValueVector()), arrays.mean_reward
        return w if discount else (R + (arrays.stacked @ w).reshape(R.shape)).max(axis=0) - w

    for algorithm, sweeps in [("mpi", 10), ("mpi", 100), ("vi", 1)]:
        for parallel in (True, False):
            setting = {"algorithm": algorithm, "parIterLim": sweeps, "parallel": parallel}
            name = f"{algorithm} {sweeps} parallel" if parallel else f"{algorithm} {sweeps}"
            yield Contender(name, partial(prepare, **setting), answer)


def _mdptoolbox(arrays: Arrays, discount: float | None, tol: float) -> Iterator[Contender]:
    with warnings.catch_warnings(action="ignore"):
        from mdptoolbox import mdp

    size = arrays.mean_reward.shape[1]
    P = arrays.P if isinstance(arrays.P, np.ndarray) else list(map(sparse.csr_matrix, arrays.P))
    P = np.array([matrix.toarray() for matrix in P]) if size <= 100 and isinstance(P, list) else P

    def prepare(kind: Callable[..., Foreign], *arguments: float) -> Run:
        with mock.patch("mdptoolbox.util.check"):  # Its check builds an S × S array.
            solver = kind(P, arrays.mean_reward.T, *arguments)
        return lambda: solver.run() or solver

    if discount is None:
        setup = partial(prepare, mdp.RelativeValueIteration, tol, _MOST_SWEEPS)
        yield Contender("rvi", setup, lambda solver: solver.average_reward)
    elif size <= 2000:  # Policy iteration is dense; its value iteration does not give the value.
        yield Contender("pi", partial(prepare, mdp.PolicyIteration, discount), lambda done: done.V)


def _same(run: Run) -> Run:
    return run


_PEERS = {
    "SciPy loop": ("scipy", _scipy),
    "QuantEcon": ("quantecon", _quantecon),
    "mdpsolver": ("mdpsolver", _mdpsolver),
    "pymdptoolbox": ("mdptoolbox", _mdptoolbox),
}
#: The peers that are installed, each with the function that lists its settings.
PEERS = {name: settings for name, (module, settings) in _PEERS.items() if find_spec(module)}
