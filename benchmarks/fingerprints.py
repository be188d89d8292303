"""Print a hash of `series.csv` for each scenario, to show that a change of the engines changes no path.

    python benchmarks/fingerprints.py [NAME or FILE ...] > before.txt     # by default, every bundled scenario
    python benchmarks/fingerprints.py [NAME or FILE ...] | diff before.txt -

Each scenario runs once, with a fixed seed, to a fifth of its end time. Compare hashes on one machine only.
"""

import hashlib
import sys
import tempfile
from pathlib import Path

import ibmsim
from ibmsim.api.scenarios import descriptions

SHARE = 0.2


def fingerprint(scenario):
    end = SHARE * ibmsim.load(scenario).end
    overrides = {"time": {"end": end, "every": end / 8}}
    with tempfile.TemporaryDirectory() as out:
        ibmsim.run(scenario, overrides, seed=1, replicates=1, workers=1, out=out, force=True)
        return hashlib.sha256(Path(out, "series.csv").read_bytes()).hexdigest()[:16]


if __name__ == "__main__":
    for name in sys.argv[1:] or descriptions():
        print(fingerprint(name), Path(name).stem, flush=True)
