"""A large field and a large raster: CPU seconds to load, to start and to run, without compiling.

python benchmarks/environments.py
"""

import tempfile
import time
from pathlib import Path

import numpy as np
from run import peak_megabytes

from ibmsim import load, simulation

SPACE = """
K: 1e5
space: {x: {range: [0, 1], boundary: periodic}, y: {range: [0, 1], boundary: periodic}}
time: {end: 2, every: 2}
"""
FIELD = """
environment:
  water:
    cells: {x: 256, y: 256}
    initial: 1
    diffusion: 0.001
    interactions: {roots: {kernel: 1, with: plant}}
    drift: 2 - water - roots*water
species:
  plant: {birth: {rate: water, dispersal: 0.01}, death: 1, initial: {density: 1}}
"""
HABITAT = """
functions: {quality: %s}
species:
  plant: {birth: {rate: "quality(x, y)", dispersal: 0.01}, death: 1, initial: {density: 1}}
"""
CASES = {
    "a field of 256²": FIELD,
    "a raster of 2000²": HABITAT % "{raster: map.asc}",
    "a formula in its place": HABITAT % "{of: [x, y], formula: 1 + sin(40*x)*sin(40*y)/2}",
}


def write_raster(path, cells=2000):
    wave = np.sin(40 * (np.arange(cells) + 0.5) / cells)
    header = f"ncols {cells}\nnrows {cells}\nxllcorner 0\nyllcorner 0\ncellsize {1 / cells}"
    np.savetxt(path, 1 + np.outer(wave[::-1], wave) / 2, "%.3f", header=header, comments="")


def measure(path):
    simulation.prepare(load(path))
    times = [time.process_time()]
    model = load(path)
    times.append(time.process_time())
    replicate = simulation.prepare(model).start(np.random.SeedSequence(1))
    times.append(time.process_time())
    while not replicate.advance(model.times[-1:], np.empty((1, len(model.columns)))):
        pass
    loading, starting, running = np.diff([*times, time.process_time()])
    return f"{loading:.2f} | {starting:.2f} | {running:.2f} | {replicate.events / running / 1e6:.2g}"


def main():
    print("| 1e5 individuals on | Load | Start | Run | Million events per second |\n" + "|---" * 5 + "|")
    with tempfile.TemporaryDirectory() as scratch:
        write_raster(Path(scratch, "map.asc"))
        for name, text in CASES.items():
            (path := Path(scratch, "scenario.yaml")).write_text(SPACE + text)
            print(f"| {name} | {measure(path)} |", flush=True)
    print(f"\nPeak memory: {peak_megabytes():.0f} MB")


if __name__ == "__main__":
    main()
