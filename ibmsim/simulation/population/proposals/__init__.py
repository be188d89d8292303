"""Propose events at the rate of their bounds, and accept each with the ratio of its rate to its bound.

- Every rate that is evaluated is tested against its bound, so a false bound stops the run.
- The time of a proposal beyond `stop` is kept, so a path does not depend on when it is recorded. It is drawn
  anew only when the bounds change, which the lack of memory of the exponential law allows.
"""
