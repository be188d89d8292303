"""Motion that depends on interactions, which everyone takes in common steps.

- Within a step a row moves with its FROZEN sums, which are those at its SINCE: the start of the step, or its
  own insertion.
- A step's length follows from the past alone, so choosing it biases nothing.
"""
