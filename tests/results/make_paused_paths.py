"""Write `format_1/engines/`: a folder of release 1.0.0 for each engine, stopped between two steps.

Run it with that release first on PYTHONPATH, and an empty IBMSIM_CACHE_DIR. It reaches into that release's
internals to stop each path at the same point every time. `seen.npz` is the release's own view of the path.
"""

import _thread
import contextlib
import itertools
import runpy
import tempfile
import time
import zipfile
from pathlib import Path
from types import SimpleNamespace

import numpy as np

import ibmsim
from ibmsim.execution import replicates
from ibmsim.limits import substitution
from ibmsim.limits.superprocess import splitting
from ibmsim.simulation.population import counts, individuals
from ibmsim.simulation.predator_prey import process

HERE = Path(__file__).parent
PAUSE = 0.605


def take_small_steps():
    def clock(tick):
        ticks = itertools.count()
        return lambda: tick * next(ticks)

    counts.CHUNK, individuals.CHUNK, process._BUDGET = 5, 5, 20
    individuals.time = SimpleNamespace(perf_counter=clock(0.03))
    substitution.perf_counter, splitting.perf_counter = clock(0.06), clock(0.06)


def interrupt_in(out):
    def go_on(batch, path, position):
        if path.time > PAUSE:
            np.savez(out / "seen.npz", time=path.time, **path.snapshot(), **path.records())
            _thread.interrupt_main()
            while not batch.halted():
                time.sleep(0.01)
        return original(batch, path, position)

    original = vars(replicates._Batch).get("original") or replicates._Batch._go_on
    replicates._Batch.original, replicates._Batch._go_on = original, go_on


def main():
    scenarios = runpy.run_path(HERE.parent / "support" / "engine_scenarios.py")
    take_small_steps()
    (HERE / "format_1" / "engines").mkdir(exist_ok=True)
    for name, text in (scenarios["SCENARIOS"] | scenarios["LIMITS"]).items():
        with tempfile.TemporaryDirectory() as folder:
            source, out = Path(folder, f"{name}.yaml"), Path(folder, "out")
            source.write_text(text)
            interrupt_in(out)
            with contextlib.suppress(KeyboardInterrupt):
                if name in scenarios["LIMITS"]:
                    ibmsim.limit(source, method=name, out=out, workers=1)
                else:
                    ibmsim.run(source, out=out, workers=1)
            assert any(out.glob("checkpoint/state-0-*")), name
            with zipfile.ZipFile(HERE / f"format_1/engines/{name}.zip", "w", zipfile.ZIP_LZMA) as packed:
                for path in sorted(out.rglob("[!.]*")):
                    packed.write(path, path.relative_to(out))


if __name__ == "__main__":
    main()
