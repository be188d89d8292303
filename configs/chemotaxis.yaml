# Cells secrete a signal and climb its gradient (the Keller-Segel model). Above a critical density an even
# spread breaks up into clusters, which then merge. The values are illustrative.
#
#   ibmsim run chemotaxis
#   ibmsim run chemotaxis --set parameters.chi=0.05   too weak a pull, so the cells stay spread
description: Cells that gather by following their own signal.

K: 50
parameters:
  chi: 0.4             # the speed of a cell per unit of gradient
  D: 0.1               # the diffusion of cells

space:
  x: {range: [0, 10], boundary: periodic}
  y: {range: [0, 10], boundary: periodic}

environment:
  signal:
    cells: {x: 25, y: 25}
    initial: 1
    diffusion: 0.4
    interactions:
      secretion: {kernel: 1, with: cell}
    drift: secretion - signal

species:
  cell:
    dynamics:
      x: {drift: "chi*gradient(signal, x)/(1 + signal/4)", noise: sqrt(2*D)}
      y: {drift: "chi*gradient(signal, y)/(1 + signal/4)", noise: sqrt(2*D)}
    initial: {density: 1 + 0.3*cos(0.4*pi*x)*cos(0.4*pi*y)}

time: {end: 15, every: 0.5}
output: {snapshots: [0, 5, 15]}
run: {seed: 1, replicates: 5}
