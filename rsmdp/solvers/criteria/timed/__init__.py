"""The criteria of a `TimedMDP`, each by a reduction to discrete problems.

A timed model stays in a state for a while, and then *jumps* to the next. It has either *rates*, and
each stay lasts an exponential time; or *durations*, and each outcome says how long it takes.

| Criterion | With rates | With durations |
|---|---|---|
| average | `_rates`: one solve of the uniformised model | `_durations`: a search for a charge |
| total, discounted | `_sums`: the uniformised model | `_sums`: the model of the jumps |

The words used here:

- To *uniformise* is to replace time by the *ticks* of a Poisson *clock* that is faster than any
  jump. At each tick the process jumps or stays put, which makes a discrete model. A clock is given
  by its rate. See `_uniformisation`.
- An *instant* row has probabilities in place of rates, and takes no time. A model with such rows
  is a *Markov automaton*. A total treats them like any other; for the long run, see `_automata`.
- A *reward rate* is paid for each unit of time in a state. The table's rewards are paid on jumping.
- A *charge* is taken from the rewards for each unit of time. The gain is the charge at which the
  process breaks even. See `_roots`.
- A model is *stiff* if its rates differ by orders of magnitude. See `_jump_chain`.
- Bounds are widened by a *slack* to cover the rounding of a reduction. Where there is no
  certificate they also get *room*, within which `verify` can find one.
"""

from rsmdp.solvers.criteria.timed._solve import TimedAverage, TimedDiscounted, TimedTotal
