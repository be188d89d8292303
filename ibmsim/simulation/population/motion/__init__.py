"""The motion of one individual, which is advanced only when its state is needed.

- A row holds the state at the time in its CLOCK, which is never after the present.
- An individual that was absorbed at time t has -1 - t there. It counts in no sum, and is removed when a
  proposal or a pass next meets it.
- Advancing changes no count, and moves no row to another bucket.
"""
