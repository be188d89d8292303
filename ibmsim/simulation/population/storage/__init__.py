"""Where individuals are: as rows of one pool, grouped in buckets by species and by bin or cell.

- A bucket's members are its first COUNT rows, in no order. Buckets do not overlap, and COUNT <= ROOM.
- `total` and `living` add up the counts.
- A row lies in the bucket of the state that it had when it was inserted or last sorted.
- Unless RELAYOUT is requested, the pool has room to relocate any one bucket.
- A row's position changes at any insertion or removal, so none may be remembered across one.
"""
