"""The thresholds of the automatic choice. They decide how long a solve takes, never its bounds.

In brackets is the family of models that needs each, from experiments/benchmarks/_families.py.
Work is counted in sweeps over all actions.
"""

import math

# What counts as progress: a width, over the one before.
NARROWED = 0.9  # Clearly some. [all]
STUCK = 0.8  # Too little for the price of a linear solve. [queue]
NO_PROGRESS = 0.995  # None to speak of. [traps under VaR]
SETBACK = 0.05  # An iterate this much worse than the best replaces it, being newer. [traps]

# The rounding that a sweep may have. A rough sweep is several times faster. [garnet]
BEST_CONTRACTION = 100  # One sweep seldom narrows the bounds by more than this factor.
ROUNDING_SHARE = 1 / 16  # Of the width that it could reach.
WARM_ALLOWANCE = 1e-10  # Of the largest reward, for a warm start, which may be done at once.

# Relative value iteration.
FIRST_STRETCH = 4  # Sweeps before the rate of contraction is first judged. [queue]
FIRST_SMALL_STRETCH = 48  # The same in compiled code, which most small models need. [tiny]
SWEEPS_IN_ONE_CALL = 1000  # So that Ctrl-C is noticed.
ONE_CALL_GOAL = 1 / 8  # Of the width wanted: overshooting costs less than another call. [tiny]
FEW_OUTCOMES = 4000  # With more, and many states, compiled sweeps lose to ordered ones. [gambler]
MAYBE_PERIODIC = 40  # With more sweeps than this to go, damp them. [cycle]
DAMPING = 0.7  # Enough for any period, and only 30% slower where there is none. [cycle]

# Modified policy iteration.
CALL_OVERHEAD = 20_000  # What the calls around one sweep cost, in outcomes. [inventory]
FEWEST_ACTIONS = 1.5  # With fewer a state, a policy's sweep saves nothing. [cycle]
MOST_POLICY_SWEEPS = 60  # Between two improvements. [tandem]
LEAST_EVALUATION = 0.3  # However much the policy changed, narrow its residuals to this. [garnet]
STRIDE_UNDER_RISK = 0.1  # Sweeps × share changed: the worst case moves with the policy. [garnet]
SINGLE_PRECISION = 1e-6  # What the tangent's sweeps resolve.
ONE_MODE = 0.03  # Residuals this close to a geometric series are summed as one. [traps]
POLICY_SWEEP_OVERHEAD = 0.05  # The work on vectors, beside that on the policy's rows. [garnet]

# Ordered sweeps in place, on a chain that never ends.
SLOW_ENOUGH_FOR_ORDER = 80  # With fewer sweeps to go, ordering the states does not pay. [garnet]
SLOW_ENOUGH_FOR_A_GAME = 200  # The same against nature, where the bet is lost more often. [garnet]
NARROW_BAND = 12  # Nor does it pay if no move goes further than this in the numbering. [queue]
STIFF_STAY = 1e3  # Nor if some action stays put this many steps. [stiff_graph, in timed.py]
WORK_BEFORE_ORDER = 8  # Until then the policy changes too much for its order to last. [reservoirs]
RECURRENT_SWEEPS = 30  # Between two improvements. [tandem]
BLOWN_UP = 100  # Residuals this many times the best have lost the bet. [battery]
CIRCLING = 5  # So have those that end a stretch this many times wider than they began it.
WAIT_AFTER_A_LOSS = 3  # Times the work so far. By then the policy may have settled. [three_queues]
SHARE_IN_PLACE = 2  # Of the forecast cost of sparse solves, what they get first. [tandem]
SHARE_OF_PLAIN_SWEEPS = 1 / 2  # The same for plain sweeps, once that bet is lost. [draining]

# From sweeps to policy iteration.
OVERRUN = 2  # A bet on sparse solves may cost this many times its forecast. [reservoirs]
OVERRUN_OF_GAMES = 10  # Against nature they take longer, and so do the sweeps. [battery]
OVERRUN_OF_BANDS = 200  # Banded and dense ones are cheap, and chains need very many. [river]
FEW_SWEEPS = 120  # With fewer to go, linear solves are not considered. [garnet, traps]
FEW_SMALL_SWEEPS = 480  # The same in compiled code. [inventory]
LINEAR_SOLVES = 10  # What policy iteration takes without risk.
NEWTON_SOLVES = 20  # What it takes under risk.
SETTLED_SOLVES = 4  # What it takes once a discounted policy has stopped changing. [tandem]
SOLVE_OVERHEAD = 3 * CALL_OVERHEAD
TRUST_IN_FORECAST = 8  # Early rates mislead, so stake at most this times the work so far. [garnet]

# Policy iteration.
NEWTON_STEPS = 200  # For one policy. Far from the answer each moves the tilt only so far. [queue]
UNSAFE_NEWTON_STEPS = 12  # Where they may cycle.
PLAIN_NEWTON_STEPS = 2  # Before Gauss–Seidel passes help them along. [queue]
ROUGHNESS = 1 / 4  # Of the span, the accuracy of the first evaluation. [queue]
PLAIN_IMPROVEMENTS = 3  # Then every other one has Gauss–Seidel passes, which can mislead. [river]
SHORTCUT_PATIENCE = 10  # Improvements before heading for the best states is tried. [band]
SHORTCUT_SPACING = 3  # Each further try waits this many times as long.
DRIFT_OF_PIECES = 1 / 4  # Of the first span. Beyond it, the short cut is tried at once. [river]
NEAR_THE_TOP = 1e-3  # Of the span of the values gained: the states to head for. [river]

# Implicit steps.
CROSSING_TIME = 100  # Times the number of states: enough for news to cross a chain. [queue]
IMPROVEMENTS_FOR_A_TIME = 6  # The best policy for a short time is not worth more. [river]
STEP_GOAL = 0.1  # Of the present width, how well one step is solved.
TIME_GROWTH = 100  # A step's length over that of the one before, if that succeeded. [queue]
TIME_AFTER_FAILURE = 0.01  # The same if it failed. [river]
MOST_IDLE_STEPS = 2  # Then the bounds are taken to be as close as they get.
MOST_FAILURES = 12  # Likewise.
UNSAFE_FAILURES = 3  # From then on, fruitless sweeps count as idle steps. [traps under VaR]

# Routes for structured models.
FEW_STATES = 1000  # Up to this many, such a route saves less than its calls cost. [lake]
VERY_FEW_STATES = 100  # The same for the routes of long, thin models under risk. [band]
SPARSE = 12  # With more outcomes a state, sweeps tend to beat searches of the graph. [traps]
SWEEPS_BEFORE_DIAGNOSIS = 200  # Then stalled plain iteration is checked for gains that differ.
SWEEPS_BEFORE_PARTS = 30  # About what the searches of a thick graph cost. [fishery]
SWEEPS_BEFORE_A_GAME = 500  # The same for a game against nature, on a large model. [two_products]
STALLS_BESIDE_TRAPS = 5  # Then the guess at which absorbing states are best is given up. [traps]

# Shared lotteries, whose sweeps are so cheap that a stall at first says little. [stages.py]
SHARED_PATIENCE = 16  # Sweeps over all outcomes that their cost must equal before a stall counts.
SHARED_STALLS = 3  # Steps of policy iteration in a row that must stall.
TWO_STEP_SAVING = 12  # With less, the model spelled out is quicker to take apart.
MOST_SPELLED_OUT = 10**8  # Outcomes. More take gigabytes.

# Episodes: the search for the charge a step at which one episode is worth 0. [lake]
EPISODE_LARGEST_SHARE = 1 / 2  # Of the states, in one component of the cut model. More is no gain.
EPISODE_MOST_TOTALS = 30  # The secant method takes five to ten.
EPISODE_MOST_FAILURES = 4  # Charges at which the totals are infinite.
EPISODE_NUDGE = 1e-3  # Of the bounds' width: how far inside them the first two charges lie.

# Sweeps in place over the jumps of a timed model. The models are those of benchmarks/automata.py.
UNEVEN_RATES = 8  # With rates closer than this factor, sweeps with one clock do as well. [garnet]
JUMP_DAMPING = 0.9  # Sweeps in place can be periodic too, but seldom strongly. [cluster32]
SWEEPS_FOR_A_CHARGE = 5  # A correction of the charge costs about half a sweep.
FIRST_JUMP_REVIEW = 160  # Until the policy has settled, the rate of progress misleads. [dpm]
FIRST_AUTOMATON_REVIEW = 1280  # There, losing the bet costs several solves. [queues in series]
MOST_JUMP_SWEEPS = 3000  # About what the linear solves of policy iteration take. [cluster32]

# The local search for better classes under aversion. [band]
MOST_LOCAL_ROUNDS = 60  # 100,000 states take twenty. Many more mean that the search only creeps.
LONGEST_LOCAL_STAY = 1e3  # It also creeps where a state keeps the process this many steps.
MOST_LOCAL_STATES = 1000  # A step on more states than this, and on most of them, is not local.
SMOOTHING_SWEEPS = 100  # They leave only the best classes standing out. Fewer cost more steps.
LOCAL_RISE = 5  # How far w rises in a step, in spans of the rewards.
LOCAL_RIM = 8  # How many moves around the excess may rise too.
SIMILAR_HORIZONS = 100  # Blocks whose horizons are within this factor share a solve.
USUAL_LOCAL_STEPS = 8  # Only a block that has shown nothing better goes on after these.
MOST_LOCAL_STEPS = 40

# Sweeps in place, on a large component. The families are those of benchmarks/_textbook/.
LARGE_COMPONENT = 400  # With fewer states, eliminating them costs less than the calls. [grid]
THICK = 8  # With this many outcomes a state, elimination is not even tried first. [grid]
MOST_BRIEF_ROUNDS = 60  # Of policy iteration by elimination, before sweeps take over. [consensus]
FIRST_SWEEPS_IN_PLACE = 12  # Between two improvements. [racetrack]
MOST_SWEEPS_IN_PLACE = 60  # [draining]
UNFINISHED = 0.15  # The last sweep's change over the mean one. Above it, make more of them.
MORE_SWEEPS = 1.5
FEWEST_SWEEPS = 8  # In a game they are halved whenever the residuals grow, down to this. [terrain]
REGAINED_TRUST = 1.2  # And may grow by this whenever the residuals fall.
CREEPING = 0.5  # A round that leaves more than this of the residuals is slow. [stopping]
COST_OF_ORDERING = 15  # Taking a policy's chain and ordering it, in sweeps over it.
COST_OF_IMPROVING = 6  # Two sweeps in place over all rows, in sparse products.
ROUND_OVERHEAD = 10 * CALL_OVERHEAD  # The calls of one round, in outcomes.
FIRST_REVIEW = 3  # The round at which progress is first measured; then whenever work doubles.
SHARE_OF_SOLVES = 1 / 3  # Of the work of the sweeps, until a solve has paid. [draining]
FIRST_SOLVE = 30  # The length of an implicit step, over the sweeps so far. [gambler]
CAUTIOUS_GROWTH = 4  # Of that length, after a solve that helped only a little. [draining]
LONGEST_SOLVE = 1e14
FADING = 1e30  # Residuals this many times their values show values that tend to zero. [lake]
ROUNDS_TO_SPREAD = 6  # Before that, the values may only not have arrived yet.
ROUNDS_TO_CROSS = 60  # Residuals stay level until the sweeps have crossed the model. [draining]
SPARE_ROUNDS = 5  # For a proof, beyond those that the values took.
ROOM_IN_TOL = 8  # Sweeps aim this far within tol, for tied policies and for later components.
MOST_SLACK_REDUCTION = 1e3
WITNESS_SHARE = 1 / 8  # Of the work so far, for each of two searches for an endless loss.
FEWEST_WITNESS_SWEEPS = 12  # Fewer show nothing. [epidemic]
SWEEPS_FOR_A_LOCAL_WITNESS = 100  # The states that fall fastest get this many. [draining]
SWEEPS_FOR_A_CEILING = 300  # [lake]

# Inside one component. The families are those of benchmarks/structured.py.
FIRST_GAUSS_SEIDEL = 2  # Sweeps that choose the first policy. [resource]
MORE_GAUSS_SEIDEL = 2  # Sweeps after an improvement, each far cheaper than a solve. [consensus]
EAGER_ROUNDS = 20  # Rounds that improve the policy after a single Newton step.
MOST_ROUNDS = 150  # Then the component is left to the general algorithms.
RUNAWAY = 1e12  # Times the largest reward: a tilt has shut the component in. [consensus]
STEPS_BEYOND_FLOATS = 1e8  # A total of this many rewards needs more digits for 1e-8. [draining]
IMPATIENCE = 1e-5  # One minus a discount at which an endless loss stands out. [consensus]
MOST_CLOSED_POLICIES = 12  # In a row that never leave: the value is probably infinite.
# Times the largest cost: below the value of any policy that leaves in good time.
PESSIMISTIC_START = 1e9


def most_improvements(n_states: int, safe: bool) -> int:
    """Return the limit for one step. On a chain each state may need one of its own. [river]"""
    return 100 + 2 * n_states if safe else 4 * UNSAFE_NEWTON_STEPS


def newton_work(sweep_work: float) -> float:
    """Return what a Newton step costs beside its linear solve: weights, a matrix and the calls."""
    return 10 * sweep_work + SOLVE_OVERHEAD


def first_time(n_states: int, work: float, linear: bool) -> float:
    """Return the length of the first step. Under risk a long one overshoots. [queue]"""
    return float(CROSSING_TIME * n_states) if linear else CROSSING_TIME + 10 * work


def longest_time(rarest: float) -> float:
    """Return the length beyond which a step teaches float64 nothing, given the rarest outcome."""
    return 1e13 / max(math.sqrt(rarest) if rarest > 1e-6 else rarest, 1e-30)


def sweeps_after(failures: int) -> float:
    """Return how long to sweep after a failed step: twice as long each time, up to a limit."""
    return 2.0 ** min(failures + 3, 14)
