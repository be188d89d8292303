"""Wall seconds for the two bundled fits, start-up and figures included, once their engines are compiled.

python benchmarks/fits.py
"""

import json
import subprocess
import sys
import tempfile
import time

FITS = (["influenza"], ["eyam", "--method", "simulation", "--evaluate"], ["eyam", "--method", "simulation"])


def timed(arguments):
    with tempfile.TemporaryDirectory() as out:
        began, command = time.perf_counter(), [sys.executable, "-m", "ibmsim", "fit", "--json", "--out", out]
        printed = subprocess.run(command + arguments, check=True, capture_output=True).stdout
    return time.perf_counter() - began, json.loads(printed)


def main():
    for arguments in FITS[:2]:
        timed(arguments)
    print("| ibmsim fit | Seconds | Least effective sample size |\n|---|---|---|")
    for arguments in FITS:
        seconds, found = timed(arguments)
        sizes = (
            [f"{min(one['ess'] for one in found['estimates'].values()):.0f}"] if "steps" in found else [""]
        )
        print(f"| {' '.join(arguments)} | {seconds:.1f} | {sizes[0]} |", flush=True)


if __name__ == "__main__":
    main()
