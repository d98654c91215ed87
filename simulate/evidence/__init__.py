"""Output analysis: what simulated counts show, and how likely that is to be wrong.

- `batch_means`: confidence intervals.
- `experiments`: running the replications, and choosing their length.
- `stability`: the verdict on one run. `saturation` gives its proof of overload.
- `sequential`: lengthening a run until it answers a question.
- `constant_backlog`, `static_policy`, `bisection`: a policy's stability boundary, for Max-Weight,
  for a schedule, and for any other policy.

A *risk* is the probability that one end of an interval, or one test, is wrong. A *step* is the
engine's unit of work. It is counted and not timed, so what is decided by it follows from the seed.
"""
