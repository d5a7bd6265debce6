"""How one package reaches what another package's public class keeps from its users.

A model, a measure or a solution shows users its public attributes alone. What other packages need
of it is listed in one record beside the class, such as `ModelInternals`, and ``internals(model)``
returns that record. Nothing else of an object is touched from outside its class.
"""

from typing import Protocol, TypeVar

Record = TypeVar("Record", covariant=True)


class HasInternals(Protocol[Record]):
    """An object that lists, in a record, what the other packages of rsmdp may use of it."""

    def __internals__(self) -> Record: ...


def internals(owner: HasInternals[Record]) -> Record:
    """Return the record of ``owner``. It is no part of the public interface."""
    return owner.__internals__()
