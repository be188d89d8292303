"""Bounds on rates, by interval arithmetic over boxes of states.

A class is a bin, or a whole species in the cell engine. While the status is FINE and the time is before
`until`:

- every individual lies in the box of its class, wherever motion takes it;
- the count of every class lies between its `floor` and its `cap`;
- so every kernel and every term's rule lies within its bounds.

An event that would break one of these requests REFRESH or RELAYOUT.
"""
