"""Spectral measures: ∫ φ(u)·q(u) du, for the quantile function q and a non-increasing density φ.

This is the distortion measure of g(u) = ∫₀ᵘ φ. That integral is tabulated once, as polynomials on
panels that are halved until they resolve φ, so jumps and a pole at 0 cost no accuracy.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from rsmdp._core import SUM_TOLERANCE, Floats, finite_array, kernel
from rsmdp.measures._distortions import Distorted
from rsmdp.measures._functions import Function, apply, check_increasing
from rsmdp.measures._input import normalized
from rsmdp.measures._sums import running_totals

_DEGREE = 6  # Of the polynomial that stands for the spectrum on one panel.
_MOST_PANELS = 200_000
_FIT_TOLERANCE = 4e-15  # The relative error at which a polynomial resolves the spectrum.
_NEGLIGIBLE = 1e-17  # A panel's error may be this share of the integral up to it.
_ROUNDING = 1e-12  # How far below 0 a computed density may be.


@dataclass(frozen=True, eq=False, repr=False)
class Spectral(Distorted):
    """A weighted mean of the quantiles, in which worse outcomes never weigh less.

    Args:
        spectrum: A non-increasing function on (0, 1] with integral 1. Or non-increasing weights
            with sum 1, for equally likely slices of the distribution from the worst to the best.

    Examples:
        >>> import rsmdp
        >>> rsmdp.Spectral([0.75, 0.25]).value([0, 4])
        1.0
    """

    spectrum: Function | Sequence[float]
    coherent = True
    _accuracy = 1e-14

    if TYPE_CHECKING:  # The distortion, as `_piecewise` takes it. These are not fields.

        @property
        def _edges(self) -> Floats: ...
        @property
        def _table(self) -> Floats: ...

    def __post_init__(self) -> None:
        if callable(self.spectrum):
            edges, terms = _tabulate(self.spectrum)
        else:
            weights = finite_array("spectrum", self.spectrum)
            if weights.ndim != 1:
                raise ValueError(f"spectrum must be a function or 1-D, found shape {weights.shape}")
            vars(self)["spectrum"] = tuple(weights.tolist())
            weights = normalized("the spectrum's weights", weights)
            check_increasing("the spectrum", np.arange(len(weights), dtype=float), weights, -1)
            edges = np.arange(len(weights) + 1) / len(weights)
            terms = weights[:, None]

        totals = running_totals(terms.sum(axis=1))
        if abs(totals[-1] - 1) > SUM_TOLERANCE:
            raise ValueError(f"the spectrum integrates to {totals[-1]:.10g}, expected 1")
        constants = np.concatenate(([0], totals[:-1]))
        table = np.column_stack((constants, terms)) / totals[-1]
        vars(self).update(_edges=edges, _table=table)

    def _distort(self, u: Floats) -> Floats:
        return _piecewise(u.ravel(), self._edges, self._table).reshape(u.shape)


def _tabulate(spectrum: Function) -> tuple[Floats, Floats]:
    """Return the panels' edges, and the coefficients of s, s², … of the integral within each.

    The variable s runs from 0 to 1 across a panel.
    """
    nodes = (1 - np.cos(np.linspace(0, np.pi, 2 * _DEGREE + 1))) / 2
    basis = np.vander(nodes, _DEGREE + 1, increasing=True)
    # The first panels double in width from next to 0, where a pole may be, and then are even.
    edges: Floats = np.concatenate((2.0 ** np.arange(-500, -6), np.arange(1, 65) / 64))
    left, right = edges[:-1], edges[1:]
    starts = [np.zeros(1)]
    terms = [np.zeros((1, _DEGREE + 1))]
    while len(left):
        if len(left) + sum(map(len, starts)) > _MOST_PANELS:
            raise ValueError("the spectrum is too rough to integrate; pass weights instead")
        width = right - left
        u = left[:, None] + width[:, None] * nodes
        density = _density(spectrum, u)

        # Every other node defines the polynomial, and the rest test it.
        fit = np.linalg.solve(basis[::2], (density - density[:, :1])[:, ::2].T).T
        fit[:, 0] += density[:, 0]
        error = np.abs(fit @ basis.T - density).max(axis=1)
        resolved = error <= _FIT_TOLERANCE * np.maximum(density[:, 0], 1)
        too_narrow_to_halve = width <= 2 * np.spacing(left)
        negligible = error * width <= _NEGLIGIBLE * left * density[:, 0]
        done = resolved | too_narrow_to_halve | negligible
        starts.append(left[done])
        terms.append(fit[done] * width[done, None] / np.arange(1, _DEGREE + 2))

        middle = (left + width / 2)[~done]
        left = np.column_stack((left[~done], middle)).ravel()
        right = np.column_stack((middle, right[~done])).ravel()

    # On the panel from 0, the spectrum is taken to be constant.
    terms[0][0, 0] = edges[0] * _density(spectrum, edges[:1])[0]
    order = np.argsort(np.concatenate(starts))
    return np.append(np.concatenate(starts)[order], 1.0), np.concatenate(terms)[order]


def _density(spectrum: Function, u: Floats) -> Floats:
    """Return the spectrum at the ascending ``u``, where it must be non-negative and not rise."""
    density = apply(spectrum, u)
    bad = ~(np.isfinite(density) & (density >= -_ROUNDING))
    if bad.any():
        raise ValueError(
            f"the spectrum is {density[bad][0]:g} at {u[bad][0]:g}, expected a non-negative number"
        )
    check_increasing("the spectrum", u.ravel(), density.ravel(), -1)
    return density


@kernel
def _piecewise(u: Floats, edges: Floats, table: Floats) -> Floats:
    """Evaluate a piecewise polynomial; a row of ``table`` has one panel's coefficients."""
    result = np.empty(len(u))
    for k in range(len(u)):
        panel = 0
        count = len(table)
        while count > 1:  # Binary search without a branch.
            half = count // 2
            panel += half * (edges[panel + half] <= u[k])
            count -= half
        s = (u[k] - edges[panel]) / (edges[panel + 1] - edges[panel])
        total = 0.0
        for power in range(table.shape[1] - 1, -1, -1):
            total = total * s + table[panel, power]
        result[k] = total
    return result
