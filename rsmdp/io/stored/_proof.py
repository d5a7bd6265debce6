"""A solution's witnesses as entries of an archive. A release without them ignores these."""

from collections.abc import Iterator
from decimal import Decimal, InvalidOperation

import numpy as np

from rsmdp.io.stored._archive import Archive, json_entry
from rsmdp.solutions import Witness

# No search makes a longer number, or one of a larger exponent. Far beyond, fractions get slow.
_MOST_DIGITS = 30_000


def proof_entries(witnesses: dict[str, Witness]) -> Iterator[tuple[str, np.ndarray]]:
    """Yield the entry ``proof``, which lists the witnesses' names, and then their vectors."""
    if witnesses:
        yield "proof", json_entry(list(witnesses))
    for name, witness in witnesses.items():
        for part, vector in vars(witness).items():
            if vector is not None and vector.dtype == object:
                yield f"proof.{name}.{part}.decimals", json_entry([*map(str, vector)])
            elif vector is not None:
                yield f"proof.{name}.{part}", vector


def read_witnesses(archive: Archive) -> dict[str, Witness]:
    """Return what `proof_entries` stored. Whether it proves anything is for the checker to say."""
    witnesses = {}
    for name in map(str, archive.json("proof") if "proof" in archive else ()):
        potential = _read_vector(archive, f"proof.{name}.potential")
        if potential is None:
            raise ValueError(f"the proof of {name[:40]!r} has no potential")
        level = _read_vector(archive, f"proof.{name}.level")
        rank = f"proof.{name}.rank"
        witnesses[name] = Witness(
            potential, level, archive.vector(rank, "iu") if rank in archive else None
        )
    return witnesses


def _read_vector(archive: Archive, entry: str) -> np.ndarray | None:
    if f"{entry}.decimals" in archive:
        return np.array([*map(_read_decimal, archive.json(f"{entry}.decimals"))], object)
    return archive.array(entry, "f") if entry in archive else None


def _read_decimal(text: object) -> Decimal:
    try:
        number = Decimal(str(text))
    except InvalidOperation:
        number = Decimal("NaN")
    if not number.is_finite() or max(len(str(text)), abs(number.adjusted())) > _MOST_DIGITS:
        raise ValueError(f"the proof holds {str(text)[:40]!r}; expected a number")
    return number
