"""Write the fixtures of format 1: `python tests/results/make_format_1.py`.

They stand for folders that users hold. Once the format is released, never write them again.
"""

import contextlib
import shutil
from pathlib import Path

import ibmsim

FOLDER = Path(__file__).parent / "format_1"
SETTINGS = {"K": 20, "time": {"end": 2, "every": 0.5}, "run": {"seed": 1, "replicates": 2}}


def main():
    shutil.rmtree(FOLDER, ignore_errors=True)
    ibmsim.run("kisdi", SETTINGS, out=FOLDER / "result")
    with contextlib.suppress(ibmsim.OutOfTime):
        slow = {"K": 10_000, "time": {"end": 300, "every": 100}, "output.snapshots": [300]}
        ibmsim.run("logistic", SETTINGS | slow, out=FOLDER / "checkpoint", max_seconds=1e-9)
    if not any(FOLDER.glob("checkpoint/checkpoint/state-0-*")):
        raise SystemExit("The run did not stop within its first replicate. Try again.")
    for lock in FOLDER.glob("*/.ibmsim.lock"):
        lock.unlink()
    (FOLDER / ".gitattributes").write_text("* -text\n")


if __name__ == "__main__":
    main()
