"""The nonlocal Fisher-KPP equation u' = 0.1 Δu + u (1 − G ∗ u), with ibmsim and with py-pde.

A Gaussian colony spreads over a torus until t = 20. py-pde takes Euler steps of 0.01 on 256² cells. ibmsim
gets the coarsest grid on which it is at least as accurate, both in total mass and in the final density. Its
time includes deriving the equation and the coarser solutions behind its error estimate.
"""

import tempfile
import time
from pathlib import Path

import numpy as np
from scipy import fft

from ibmsim import limits
from ibmsim.model import load

SIDE, END = 32, 20
SCENARIO = f"""
space:
  x: {{range: [0, {SIDE}], boundary: periodic}}
  y: {{range: [0, {SIDE}], boundary: periodic}}
species:
  u:
    dynamics: {{x: {{noise: sqrt(0.2)}}, y: {{noise: sqrt(0.2)}}}}
    interactions: {{crowding: {{kernel: exp(-distance^2/2)/(2*pi)}}}}
    birth: {{rate: 1}}
    death: crowding
    initial: {{count: 1, state: {{x: "normal({SIDE / 2}, 1)", y: "normal({SIDE / 2}, 1)"}}}}
time: {{end: {END}, every: 1}}
"""


def colony(cells):
    line = np.exp(-(((np.arange(cells) + 0.5) * SIDE / cells - SIDE / 2) ** 2) / 2)
    return np.outer(line, line) / (2 * np.pi)


def squared_wavenumbers(cells):
    step = SIDE / cells / (2 * np.pi)
    return fft.fftfreq(cells, step)[:, None] ** 2 + fft.rfftfreq(cells, step) ** 2


def reference(cells=160, step=0.04):
    """Total mass at each whole time, and the final density: a spectral method, good to about 1e-6."""
    k2 = squared_wavenumbers(cells)

    def slope(u):
        waves = fft.rfft2(u)
        return fft.irfft2(-0.1 * k2 * waves) + u * (1 - fft.irfft2(np.exp(-k2 / 2) * waves))

    u = colony(cells)
    masses = [u.mean() * SIDE**2]
    for _ in range(END):
        for _ in range(round(1 / step)):
            a = slope(u)
            b = slope(u + step / 2 * a)
            c = slope(u + step / 2 * b)
            u = u + step / 6 * (a + 2 * b + 2 * c + slope(u + step * c))
        masses.append(u.mean() * SIDE**2)
    return np.array(masses), u


def errors(masses, density, exact):
    """The largest relative error of the total mass, and the relative L1 error of the final density."""
    cells, fine = len(density), len(exact[1])
    gaps = (np.arange(cells)[:, None] + 0.5) / cells - (np.arange(fine) + 0.5) / fine
    to_cells = sum(np.cos(2 * np.pi * k * gaps) for k in range(1 - fine // 2, fine // 2)) / fine
    final = to_cells @ exact[1] @ to_cells.T
    return np.abs(masses / exact[0] - 1).max(), np.abs(density - final).sum() / final.sum()


def with_py_pde(cells=256):
    import pde

    pde.config["backend.numba.multithreading"] = "never"  # waiting threads would count as CPU time
    kernel = np.exp(-squared_wavenumbers(cells) / 2)

    class Nonlocal(pde.PDEBase):
        def evolution_rate(self, state, t=0):
            rate = state.laplace("periodic")
            rate.data = 0.1 * rate.data + state.data * (1 - fft.irfft2(kernel * fft.rfft2(state.data)))
            return rate

    grid = pde.CartesianGrid([[0, SIDE]] * 2, cells, periodic=True)
    start, masses = pde.ScalarField(grid, colony(cells)), []
    options = {"dt": 0.01, "solver": "euler", "adaptive": False, "backend": "numpy"}
    Nonlocal().solve(start, 0.02, tracker=None, **options)  # compiles the Laplacian
    began = time.process_time()
    tracker = pde.CallbackTracker(lambda field: masses.append(field.integral), 1)
    final = Nonlocal().solve(start, END, tracker=tracker, **options)
    return time.process_time() - began, np.array(masses), final.data


def with_ibmsim(path, cells):
    model = load(path, {f"limit.grid.{axis}.cells": cells for axis in "xy"} if cells else None)
    began = time.process_time()
    solution = limits.solve(model, "density")
    return time.process_time() - began, solution.columns["u.count"], solution.snapshots[-1]["u.density"]


def main():
    exact = reference()

    def report(name, seconds, masses, density):
        mass, shape = errors(masses, density, exact)
        print(f"{name:<24}{len(density):>5}²{seconds:>9.2f}{mass:>12.2%}{shape:>15.2%}")
        return seconds, mass, shape

    print(f"{'':<24}{'cells':>6}{'CPU s':>9}{'mass error':>12}{'density error':>15}")
    theirs = report("py-pde", *with_py_pde())
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "fisher.yaml")
        path.write_text(SCENARIO, encoding="utf-8")
        with_ibmsim(path, 8)  # loads SciPy
        for cells in (128, 150, 180, 216, 256, 384):
            ours = report("ibmsim", *with_ibmsim(path, cells))
            if ours[1] <= theirs[1] and ours[2] <= theirs[2]:
                print(f"At no greater error ibmsim is {theirs[0] / ours[0]:.1f} times as fast.")
                break
        report("ibmsim, automatic grid", *with_ibmsim(path, None))


if __name__ == "__main__":
    main()
