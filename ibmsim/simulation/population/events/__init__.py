"""Carry out an event as a transaction: draw everything from the state before, then remove, then insert.

- Only `membership.py` changes who is there, apart from the fast path of `proposals/bins.py`. It keeps the
  invariants of `storage/`, `weights/` and `sums/`, and reports when those of `bounds/` end.
- Nothing is removed or inserted before every product is drawn and staged.
- An event that lacks memory is left unfinished, and Python finishes it before anything else happens.
- In the genealogy a parent's node precedes its child's, and the living are the nodes with no time of death.
"""
