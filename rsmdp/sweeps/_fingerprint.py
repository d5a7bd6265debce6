"""A short name for a model, by which it is recognised even if its numbers differ in the last bits.

Another processor computes ``exp`` or a sum a little differently, and a hash of rounded numbers
would still change whenever one of them crossed a rounding boundary. So only the structure is
hashed. The numbers are summed with pseudo-random weights, and the sums compared with a tolerance.

What is summed is each number's bit pattern, as an integer. That is exact on any machine, and it
measures a change in units in the last place: a tiny probability counts as much as a huge penalty.
"""

import math
import re

import numpy as np

from rsmdp._core import SharedTable, internals
from rsmdp.model import MDP, spelled_out, table_of, with_table
from rsmdp.sweeps._models import digest

_ULPS = 1024  # About 2e-13 of each number. Cancellation and exp magnify a last bit that much.
_SUMS = 4  # Each 64 random bits give four weights of 16.
_LARGEST_WEIGHT = 2**15
_DROPPED_BITS = 24  # Of each sum; they lie below the least tolerance.
_MODULUS = 2 ** (64 - _DROPPED_BITS)
_BLOCK = 2**16  # Numbers weighted at a time, so that their weights stay in cache.
_MOST_SPELLED_OUT = 2 * 10**8  # Some gigabytes.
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
    return _fingerprint(_as_stored(mdp))


def _as_stored(mdp: MDP) -> MDP:
    """Stand in for a model with shared lotteries by a plain one of the size that it stores."""
    table = table_of(mdp)
    return with_table(mdp, table.in_two_steps()) if isinstance(table, SharedTable) else mdp


def _fingerprint(mdp: MDP) -> str:
    sizes = np.abs(table_of(mdp).rewards())
    typical = float(np.median(sizes[sizes > 0])) if sizes.any() else 1.0
    halvings = min(max(-math.frexp(typical)[1], 0), 999)
    return f"{_structure(mdp)}_{halvings}_" + "".join(f"{s:010x}" for s in _sums(mdp, halvings))


def has_fingerprint(mdp: MDP, stored: str | None) -> bool:
    """Whether ``stored`` names this model, up to rounding."""
    compact = _as_stored(mdp)
    if _has_fingerprint(compact, stored):
        return True
    # Earlier releases spelled out every model that they could hold.
    may_be_older = compact is not mdp and mdp.n_outcomes <= _MOST_SPELLED_OUT
    return may_be_older and _has_fingerprint(spelled_out(mdp), stored)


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


def _sums(mdp: MDP, halvings: int) -> list[int]:
    """Return the weighted sums, modulo 2⁶⁴ and without their lowest bits.

    A reward that should be 0 may come out as 1e-17, so one below the scale 2 ** -halvings is
    measured in the last place of that scale.
    """
    table = table_of(mdp)
    rewards = table.rewards()
    scale = np.float64(2.0**-halvings)
    places = (np.abs(rewards) + scale).view(np.int64) - scale.view(np.int64)
    places[rewards < 0] *= -1
    probabilities = (np.abs(each).view(np.int64) for each in (table.probability, mdp.initial))
    further = (
        np.abs(each).view(np.int64) * np.sign(each).astype(np.int64)
        for each in internals(mdp).further_numbers()
    )

    bits = np.random.PCG64(0)  # NumPy guarantees this stream.
    sums = np.zeros(_SUMS, np.int64)
    for numbers in (places, *probabilities, *further):
        for start in range(0, len(numbers), _BLOCK):
            block = numbers[start : start + _BLOCK]
            weights = bits.random_raw(len(block)).astype("<u8").view("<i2").reshape(-1, _SUMS)
            sums += block @ weights.astype(np.int64)
    return [each >> _DROPPED_BITS for each in sums.view(np.uint64).tolist()]
