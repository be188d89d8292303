"""Variables of the environment that have no cells, inside any compiled engine.

The engine's block derives from `EnvironmentBlock`, its generated module gains `environment_source`, and its
paths hold an `EnvironmentDriver`. Then the engine

1. bounds its rates over a box of levels (`box.py`);
2. before each proposal, row or pause, fills `environment_sums` and calls `ode.follow`, which stops early
   where a level leaves the box or a jump is due;
3. calls `jumps.attend` after the species' events of an instant, and at `jumps.next_due`;
4. returns to Python when `request` is set, where `EnvironmentDriver.serve` answers it.
"""
