"""The assistant process that compiles beside the main one."""

import subprocess
import sys

import pytest

PROGRAM = """
import sys
import psutil
from ibmsim.simulation.compiled import parallel
from ibmsim.simulation.population.state import State
from ibmsim.simulation.population.storage.pool import arrange

def compile_here(*order, compile_entry=parallel.compile_entry):
    if order[2] == "A = 1" and sys.argv[1] == "patient":
        psutil.wait_procs(psutil.Process().children(), timeout=100)
    print(parallel.is_compiled(*order))
    return compile_entry(*order)

parallel.compile_entry = compile_here
if sys.argv[1] == "alone":
    sys.executable = "no such interpreter"
entries, blank = parallel.compile_in_parallel([(arrange, State, "A = 1"), (arrange, State, "A = 2")]), State()
print([entry(blank.address) for entry in entries], psutil.Process().children())
"""


@pytest.mark.parametrize(("mode", "assisted"), [("patient", True), ("alone", False)])
def test_the_assistant_fills_the_cache_and_is_not_needed(tmp_path, monkeypatch, mode, assisted):
    monkeypatch.setenv("IBMSIM_CACHE_DIR", str(tmp_path))
    done = subprocess.run([sys.executable, "-c", PROGRAM, mode], capture_output=True, text=True, timeout=200)
    assert done.stdout.splitlines() == ["False", str(assisted), "[0, 0] []"], done.stderr
