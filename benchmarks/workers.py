"""Wall time of `ibmsim run`, start-up included: one worker against two, and many tiny replicates.

    python benchmarks/workers.py

Needs two idle cores, and takes about three minutes.
"""

import filecmp
import subprocess
import sys
import tempfile
import time
from pathlib import Path

LONG_REPLICATES = 8
LONG_SECONDS = 80  # of work for one worker
TINY = (
    "--set",
    "K=10",
    "--set",
    "time.end=5",
    "--set",
    "time.every=1",
    "--set",
    "species.cell.initial.density=0.3",
)


def timed(out, *flags):
    command = [sys.executable, "-m", "ibmsim", "run", "logistic", "--no-plots", "--quiet", "--force"]
    start = time.perf_counter()
    subprocess.run([*command, "--out", out, *map(str, flags)], check=True)
    return time.perf_counter() - start


def long_flags(end, replicates):
    return "--set", "K=1e5", "--set", f"time={{end: {end}}}", "--replicates", replicates


def main():
    with tempfile.TemporaryDirectory() as scratch:
        one, two = Path(scratch, "one"), Path(scratch, "two")
        timed(one, *long_flags(1, 1))  # compiles
        start_up = timed(one, *long_flags(0.001, 1))
        per_time = (timed(one, *long_flags(200, 1)) - start_up) / 200
        flags = long_flags(round(LONG_SECONDS / LONG_REPLICATES / per_time), LONG_REPLICATES)
        alone, together = timed(one, *flags, "--workers", 1), timed(two, *flags, "--workers", 2)
        if not filecmp.cmp(one / "series.csv", two / "series.csv", shallow=False):
            sys.exit("The results of one worker and of two differ.")
        rows = [
            ("start-up", start_up, ""),
            (f"{LONG_REPLICATES} long replicates, 1 worker", alone, ""),
            (
                f"{LONG_REPLICATES} long replicates, 2 workers",
                together,
                f"{alone / together:.2f} times as fast",
            ),
            ("10,000 tiny replicates, 6 rows each", timed(one, *TINY, "--replicates", 10_000), ""),
            (
                "10,000 tiny replicates, 101 rows each",
                timed(one, *TINY, "--set", "time.every=0.05", "--replicates", 10_000),
                "",
            ),
        ]
    for name, seconds, remark in rows:
        print(f"{name:40}{seconds:7.2f} s  {remark}".rstrip())


if __name__ == "__main__":
    main()
