"""Speed, memory and start-up of ibmsim, beside its peers and the papers' own algorithms.

    pip install ".[benchmark]"
    python benchmarks/run.py [--largest 1e7] [--only WORD ...]

Each measurement runs alone in a fresh process. All of it takes about twenty minutes on an idle machine.
"""

import argparse
import multiprocessing
import os
import subprocess
import sys
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor

import numpy as np
from workloads import WORKLOADS

from ibmsim import load

SECONDS = 0.5  # of each measurement
TRIES = 3  # the best is kept, since a shared machine only ever slows a program down
# A baseline, the workload it simulates, and the largest size at which it finishes in seconds.
BASELINES = {
    "rebop": ("counts", 1e7),
    "gillespy2": ("counts", 1e7),
    "rebop_sirs": ("epidemic", 1e7),
    "whole_sums": ("trait", 1e5),
    "any_partner": ("space", 1e5),
}


def peak_megabytes():
    import psutil

    memory = psutil.Process().memory_info()
    if hasattr(memory, "peak_wset"):
        return memory.peak_wset / 1e6
    import resource

    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (1e6 if sys.platform == "darwin" else 1e3)


def with_ibmsim(name, size):
    """Events per CPU second once the start is forgotten, as far as a few seconds allow, and peak memory."""
    from ibmsim import simulation

    scenario, overrides = WORKLOADS[name]
    model = load(scenario, overrides(size) | {"time": {"end": 1e6}, "output": None})
    path, row = simulation.prepare(model).start(np.random.SeedSequence(1)), np.empty((1, len(model.columns)))

    def advance(seconds, events):
        began, before = time.process_time(), path.events
        while (spent := time.process_time() - began) < seconds or (
            path.events < before + events and spent < 3 + size / 3e5
        ):
            if path.advance(model.times[-1:], row):
                break
        return (path.events - before) / (time.process_time() - began)

    advance(0.3, 2 * size)
    return max(advance(SECONDS, size) for _ in range(TRIES)), peak_megabytes()


def with_baseline(name, size):
    """The same, as a run long enough to time minus one of almost no length."""
    import baselines

    def timed(duration):
        began = time.perf_counter()  # GillesPy2 simulates in another process
        return getattr(baselines, name)(size, duration), time.perf_counter() - began

    duration = 10 / size
    timed(duration)
    overhead = timed(duration)[1]
    while timed(duration)[1] < overhead + SECONDS:
        duration *= 4
    runs = [timed(duration) for _ in range(TRIES)]
    return max(events / (seconds - overhead) for events, seconds in runs), peak_megabytes()


def alone(function, *arguments):
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, *arguments).result()


def speeds(names, sizes):
    print("Million events per second; peak memory at the largest size\n")
    print(
        "| Workload | "
        + " | ".join(f"{size:.0e}" for size in sizes)
        + " | MB |\n"
        + "|---" * (len(sizes) + 2)
        + "|"
    )
    for name in names:
        rows = [(name, with_ibmsim, name, sizes[-1])]
        rows += [
            (f"... by {b}", with_baseline, b, most) for b, (own, most) in BASELINES.items() if own == name
        ]
        for label, function, key, most in rows:
            try:
                results = [alone(function, key, size) for size in sizes if size <= most]
            except ImportError as error:
                print(f"| {label} | not installed: {error.name} |")
                continue
            cells = [f"{speed / 1e6:.3g}" for speed, _ in results] + [""] * (len(sizes) - len(results))
            print(f"| {label} | {' | '.join(cells)} | {results[-1][1]:.0f} |", flush=True)


def starts():
    print("\nWall seconds for a run of almost no length\n")
    print("| Scenario | Empty cache | New formula | Other numbers |\n" + "|---" * 4 + "|")
    edits = {
        "logistic": "species.cell.death=abs(death) + abs(crowding)",
        "kisdi": "species.animal.birth.rate=abs(4 - x)",
        "spatial-logistic": "species.plant.birth.rate=b*(1 + abs(x))",
        "cline": "species.bird.death=1 + u + crowding",
        "forest": "species.tree.death=d*r + shade",
        "ambush": "predator.search.time=gamma(2, 1/prey)",
    }
    for scenario, edit in edits.items():
        tries = []
        for _ in range(TRIES):
            with tempfile.TemporaryDirectory() as cache:
                changes = [], [edit], [f"K={2 * load(scenario).K}"]
                tries.append([start_up(scenario, settings, cache) for settings in changes])
        print(f"| {scenario} | " + " | ".join(f"{s:.1f}" for s in np.min(tries, axis=0)) + " |", flush=True)


def start_up(scenario, settings, cache):
    command = [sys.executable, "-m", "ibmsim", "run", scenario, "--replicates", "1", "--no-plots", "--quiet"]
    flags = [word for s in ("time={end: 0.001}", "output={}", *settings) for word in ("--set", s)]
    began = time.perf_counter()
    subprocess.run(command + flags, check=True, cwd=cache, env=os.environ | {"IBMSIM_CACHE_DIR": cache})
    return time.perf_counter() - began


def main():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--largest", type=float, default=1e7, help="the most individuals")
    parser.add_argument("--only", nargs="+", default=[""], help="the first word of a workload, start or pde")
    arguments = parser.parse_args()

    def wanted(name):
        return name.startswith(tuple(arguments.only))

    if names := list(filter(wanted, WORKLOADS)):
        speeds(names, [10**power for power in range(3, 9) if 10**power <= arguments.largest])
    if wanted("start"):
        starts()
    if wanted("pde"):
        import fisher_kpp

        print("\nThe nonlocal Fisher-KPP equation\n")
        fisher_kpp.main()


if __name__ == "__main__":
    main()
