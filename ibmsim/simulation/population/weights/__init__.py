"""The tables from which proposals are drawn, built from the bounds. While the status is FINE:

- Bins: the alias table draws each entry in proportion to its bound times the caps of its bins. A bin has
  room for one more than its cap.
- Cells: a cell occurs in the lookup table as often as its ENTRIES says, and at least `entries_needed` times.
  `local_bound` is at least the local sum of each of its members.
"""
