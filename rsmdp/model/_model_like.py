"""What may be given in place of a model, and how to get the model from it."""

from typing import Any, Protocol

from rsmdp._core import internals
from rsmdp.model._base import Model
from rsmdp.model._mdp import MDP
from rsmdp.model.build import is_discrete_dp
from rsmdp.model.environments import split_at_table


class Environment(Protocol):
    """A Gymnasium environment, or anything else that `MDP.from_env` may find a table behind."""

    @property
    def unwrapped(self) -> object: ...


class DiscreteDP(Protocol):
    """QuantEcon's class of that name."""

    @property
    def Q(self) -> object: ...

    @property
    def R(self) -> object: ...

    @property
    def beta(self) -> object: ...


#: What every solver takes as its model.
ModelLike = Model | Environment | DiscreteDP


def as_mdp(model: ModelLike) -> MDP:
    """Return ``model`` itself, or the model of an environment or of QuantEcon's ``DiscreteDP``."""
    if isinstance(model, MDP):
        return model
    if isinstance(model, Model):
        raise internals(model).not_plain()
    return MDP.from_quantecon(model) if is_discrete_dp(model) else MDP.from_env(model)


def as_model(model: ModelLike) -> Any:
    """Like `as_mdp`, but any kind of model will do."""
    if isinstance(model, Model):
        return model
    own = getattr(getattr(model, "unwrapped", None), "mdp", None)
    if isinstance(own, Model) and not isinstance(own, MDP):
        split_at_table(model)  # It refuses the wrappers that change the model.
        return own
    return as_mdp(model)
