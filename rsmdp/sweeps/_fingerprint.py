"""A short name for a model, by which it is recognised even if its numbers differ in the last bits.

Another processor computes ``exp`` or a sum a little differently, and a hash of rounded numbers
would still change whenever one of them crossed a rounding boundary. So only the structure is
hashed. The numbers are summed with pseudo-random weights, and the sums compared with a tolerance.

What is summed is each number's bit pattern, as an integer. That is exact on any machine, and it
measures a change in units in the last place: a tiny probability counts as much as a huge penalty.
"""

import math
import re
from collections.abc import Iterable, Iterator

import numpy as np

from rsmdp._core import MAX_OUTCOMES, Floats, Ints, LastDigits, SharedTable, Table, internals
from rsmdp.model import MDP, changed, table_of, with_table
from rsmdp.sweeps._models import digest

_ULPS = 1024  # About 2e-13 of each number. Cancellation and exp magnify a last bit that much.
_SUMS = 4  # Each 64 random bits give four weights of 16.
_LARGEST_WEIGHT = 2**15
_DROPPED_BITS = 24  # Of each sum; they lie below the least tolerance.
_MODULUS = 2 ** (64 - _DROPPED_BITS)
_BLOCK = 2**16  # Numbers weighted at a time, so that their weights stay in cache.
_MOST_SPELLED_OUT = 2 * 10**8  # More would take many seconds.
_EXPONENTS = 1100  # No float has a binary exponent of this size.
_FIRST_RELEASES_FIELDS = (
    "state_ptr",
    "row_action",
    "row_ptr",
    "successor",
    "probability",
    "row_reward",
    "outcome_reward",
    "terminated",
)
_FORMAT = re.compile(r"(s[0-9a-f]{15})_(\d{1,3})_([0-9a-f]{40})")


def fingerprint(mdp: MDP) -> str:
    """Return the hash of the structure, the scale of the rewards, and the sums."""
    mdp = _as_given(mdp)
    halvings = min(max(-_median_exponent(table_of(mdp)), 0), 999)
    return f"{_structure(mdp)}_{halvings}_" + "".join(f"{s:010x}" for s in _sums(mdp, halvings))


def _as_given(mdp: MDP) -> MDP:
    """Stand in for a model in stages by a plain one of the size that it stores.

    One that was given outcome by outcome has the same fingerprint whether or not they are shared.
    """
    table = table_of(mdp)
    if not isinstance(table, SharedTable):
        return mdp
    if table.last_digits is None or table.n_outcomes > MAX_OUTCOMES:
        return with_table(mdp, table.in_two_steps())
    # A copy, so that the model does not keep the columns that get spelled out.
    return changed(mdp, table=table.with_last_digits(table.last_digits))


def _parts(table: Table) -> Iterable[Table]:
    """Return tables whose outcomes, one after another, are this one's, and that fit in memory."""
    return (part for _, part in table.parts()) if isinstance(table, SharedTable) else [table]


def _sizes(table: Table) -> Iterator[Floats]:
    """Yield the absolute values of the rewards that are not 0, some at a time."""
    for part in _parts(table):
        sizes = np.abs(part.rewards())
        yield sizes[sizes > 0]


def _median_exponent(table: Table) -> int:
    """Return the binary exponent of the median of `_sizes`, as `math.frexp` gives it."""
    counts = np.zeros(2 * _EXPONENTS, np.int64)
    for sizes in _sizes(table):
        counts += np.bincount(np.frexp(sizes)[1] + _EXPONENTS, minlength=len(counts))
    n_sizes = int(counts.sum())
    if not n_sizes:
        return 0
    middles = [(n_sizes - 1) // 2, n_sizes // 2]
    lower, upper = np.searchsorted(np.cumsum(counts), middles, "right") - _EXPONENTS
    if lower == upper:
        return int(lower)

    border = 2.0**lower
    below = max(sizes.max(where=sizes < border, initial=0) for sizes in _sizes(table))
    above = min(sizes.min(where=sizes >= border, initial=np.inf) for sizes in _sizes(table))
    return math.frexp((below + above) / 2)[1]


def has_fingerprint(mdp: MDP, stored: str | None) -> bool:
    """Whether ``stored`` names this model, up to rounding."""
    if _has_fingerprint(_as_given(mdp), stored):
        return True
    # A model in stages is also the one that an earlier run gave outcome by outcome.
    table = table_of(mdp)
    if isinstance(table, SharedTable) and table.last_digits is None:
        by_outcome = changed(mdp, table=table.with_last_digits(LastDigits()))
        return table.n_outcomes <= _MOST_SPELLED_OUT and _has_fingerprint(by_outcome, stored)
    return False


def _has_fingerprint(mdp: MDP, stored: str | None) -> bool:
    table = table_of(mdp)
    match = _FORMAT.fullmatch(stored or "")
    if match is None:  # Release 0.1.0 hashed every bit.
        arrays = (getattr(table, name) for name in _FIRST_RELEASES_FIELDS)
        return table.ambiguity is None and stored == digest("m", mdp.initial, *arrays)

    structure, halvings, digits = match.groups()
    if structure != _structure(mdp):
        return False
    # With weights of random sign, the roundings add up like a random walk.
    spread = _ULPS * _LARGEST_WEIGHT * math.sqrt(2 * table.n_outcomes + table.n_states)
    stored_sums = [int(each, 16) for each in re.findall(".{10}", digits)]
    pairs = zip(_sums(mdp, int(halvings)), stored_sums, strict=True)
    gaps = [(mine - theirs) % _MODULUS for mine, theirs in pairs]
    return all(min(gap, _MODULUS - gap) <= spread / 2**_DROPPED_BITS for gap in gaps)


def _structure(mdp: MDP) -> str:
    table = table_of(mdp)
    parts = table.state_ptr, table.row_action, table.row_ptr, table.successor, table.terminated
    return digest("s", *parts)


def _as_integers(mdp: MDP, halvings: int) -> Iterator[Ints]:
    """Yield the bit patterns of the model's numbers, some at a time.

    A reward that should be 0 may come out as 1e-17, so one below the scale 2 ** -halvings is
    measured in the last place of that scale.
    """
    table = table_of(mdp)
    scale = np.float64(2.0**-halvings)
    for part in _parts(table):
        rewards = part.rewards()
        places = (np.abs(rewards) + scale).view(np.int64) - scale.view(np.int64)
        places[rewards < 0] *= -1
        yield places
    for part in _parts(table):
        yield np.abs(part.probability).view(np.int64)
    yield np.abs(mdp.initial).view(np.int64)
    for each in internals(mdp).further_numbers():
        yield np.abs(each).view(np.int64) * np.sign(each).astype(np.int64)


def _sums(mdp: MDP, halvings: int) -> list[int]:
    """Return the weighted sums, modulo 2⁶⁴ and without their lowest bits."""
    bits = np.random.PCG64(0)  # NumPy guarantees this stream.
    sums = np.zeros(_SUMS, np.int64)
    for numbers in _as_integers(mdp, halvings):
        for start in range(0, len(numbers), _BLOCK):
            block = numbers[start : start + _BLOCK]
            weights = bits.random_raw(len(block)).astype("<u8").view("<i2").reshape(-1, _SUMS)
            sums += block @ weights.astype(np.int64)
    return [each >> _DROPPED_BITS for each in sums.view(np.uint64).tolist()]
