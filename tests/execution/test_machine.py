"""Limits on memory and cores, from control groups laid out in a folder of the test's own."""

import os
import subprocess
import sys

import pytest

import ibmsim
from ibmsim import machine

MB = 2**20


@pytest.fixture
def system(tmp_path, monkeypatch):
    def lay_out(membership, files):
        for name, text in {"membership": membership, **files}.items():
            (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
            (tmp_path / name).write_text(f"{text}\n")

    for name in [name for name in os.environ if name.startswith(("SLURM_", "LSB_"))]:
        monkeypatch.delenv(name)
    monkeypatch.setattr(machine, "_MEMBERSHIP", tmp_path / "membership")
    monkeypatch.setattr(machine, "_CGROUPS", tmp_path)
    monkeypatch.chdir(tmp_path)
    return lay_out


def test_the_limit_of_an_ancestor_holds_and_the_file_cache_is_free(system):
    stat = f"anon {20 * MB}\nfile {70 * MB}"
    system(
        "0::/job/step", {"job/step/memory.max": "max", "job/memory.max": 100 * MB, "job/memory.stat": stat}
    )
    assert machine.usable_memory() == (100 * MB, 80 * MB)


def test_a_version_1_container_sees_its_group_as_the_root(system):
    files = {"memory/memory.limit_in_bytes": 64 * MB, "memory/memory.stat": f"rss 1\ntotal_rss {4 * MB}"}
    files |= {"cpu/cpu.cfs_quota_us": 50_000, "cpu/cpu.cfs_period_us": 100_000}
    system("4:memory:/docker/abc\n2:cpu,cpuacct:/docker/abc\n0::/", files)
    assert (machine.usable_memory(), machine.available_cores()) == ((64 * MB, 60 * MB), 1)


def test_groups_without_a_limit_change_nothing(system):
    unlimited = machine.usable_memory().total, machine.available_cores()
    files = {"memory/memory.limit_in_bytes": 2**63 - 4096, "cpu.max": "max 100000"}
    system("4:memory:/\n1:cpu:/\n0::/", files | {"cpu/cpu.cfs_quota_us": -1, "cpu/cpu.cfs_period_us": 1000})
    assert (machine.usable_memory().total, machine.available_cores()) == unlimited


@pytest.mark.parametrize(
    "granted",
    [
        {"SLURM_MEM_PER_NODE": "600"},
        {"SLURM_MEM_PER_CPU": "200", "SLURM_CPUS_ON_NODE": "3"},
        {"LSB_CG_MEMLIMIT": hex(600 * MB), "SLURM_MEM_PER_NODE": "0"},
    ],
)
def test_what_a_queue_granted(system, monkeypatch, granted):
    for name, value in granted.items():
        monkeypatch.setenv(name, value)
    assert machine.usable_memory().total == 600 * MB


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux enforces it")
def test_what_is_available_under_ulimit_can_be_allocated_and_no_more():
    script = """
import mmap, resource
from ibmsim.machine import usable_memory
resource.setrlimit(resource.RLIMIT_AS, (2**29, 2**29))
free = usable_memory().available
mmap.mmap(-1, int(0.95 * free)).close()
print("fits", flush=True)
mmap.mmap(-1, int(1.05 * free))
"""
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert (done.stdout, "Cannot allocate memory" in done.stderr) == ("fits\n", True)


def test_a_grid_is_refused_by_the_limit_of_its_container(system):
    system("0::/", {"memory.max": 5 * MB})
    with pytest.raises(ibmsim.InputError, match="GB of memory"):
        ibmsim.limit("kisdi", {"limit.grid.x.cells": 4000})


@pytest.mark.slow
def test_a_population_is_refused_by_the_limit_of_its_container(system):
    system("0::/", {"memory.max": 5 * MB})
    with pytest.raises(ibmsim.InputError, match="what fits"):
        ibmsim.run("kisdi", {"K": 1e6, "time.end": 1e-3}, replicates=1, workers=1)
