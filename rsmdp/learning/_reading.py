"""What kind of agent is being graded, and its policy if that fits in tables."""

import numpy as np

from rsmdp.gym import AgentView
from rsmdp.learning._agent import TabularAgent
from rsmdp.model import MDP, names_of
from rsmdp.policies import Agent, ByLabel, Policy, Respondent, arguments_of, ask_agent, is_agent
from rsmdp.solutions import Solution
from rsmdp.solvers import Criterion

# The number of arguments of a function of the state and the time, and of the reward so far too.
_WITH_TIME = 2
_WITH_REWARD = 3


def looks_at_history(agent: Agent, view: AgentView, criterion: Criterion) -> bool:
    """Whether an agent has to be followed path by path."""
    if not _must_be_asked(agent, view):
        return False
    n_arguments = _arguments(agent, criterion)
    if n_arguments == _WITH_TIME:
        return "horizon" not in criterion.flags
    if n_arguments == _WITH_REWARD:
        return True
    return view.clock is not None and not isinstance(agent, ByLabel)


def read_agent(
    agent: Agent, mdp: MDP, view: AgentView, criterion: Criterion, deterministic: bool
) -> Policy:
    """Return the policy of an agent that does not look at the history."""
    if not _must_be_asked(agent, view):
        return criterion.read_policy(agent, mdp, view.env)
    if _arguments(agent, criterion) == 1:
        observer = view if view.wrappers else None
        rule = ask_agent(agent, mdp, view.env, observer, deterministic)
        return Policy(rule[None]).checked(names_of(mdp))

    respondent = respondent_of(agent, mdp, view, criterion, deterministic)
    horizon = criterion.flags["horizon"]
    states = np.arange(mdp.n_states)
    no_reward = np.zeros(mdp.n_states)
    rules = np.zeros((horizon, mdp.n_states, mdp.n_actions))
    for time in range(horizon):
        rules[time] = respondent.chances(states, time, no_reward)
    is_sure = (rules.max(axis=2) == 1).all()
    return Policy(rules.argmax(axis=2) if is_sure else rules, horizon)


def respondent_of(
    agent: Agent, mdp: MDP, view: AgentView, criterion: Criterion, deterministic: bool
) -> Respondent:
    return Respondent(
        agent,
        mdp,
        view.env,
        observer=view if view.wrappers else None,
        n_arguments=_arguments(agent, criterion),
        deterministic=deterministic,
    )


def _arguments(agent: Agent, criterion: Criterion) -> int:
    """Optional parameters for the time and the reward count where a policy may change with time."""
    return arguments_of(agent, by_name=not criterion.stationary)


def _must_be_asked(agent: Agent, view: AgentView) -> bool:
    """Our own solutions and learners hand over their policies, but not in a wrapper's terms."""
    if isinstance(getattr(agent, "__self__", agent), Solution):
        return False
    if isinstance(agent, TabularAgent):
        return bool(view.wrappers)
    return is_agent(agent)
