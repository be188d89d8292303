"""The Python side of a replicate: it allocates, serves the requests of compiled code, records and saves.

Every decision follows from the state and never from the clock on the wall, so a seed gives one path however
the run is interrupted. Only Python replaces an array of the state.
"""
