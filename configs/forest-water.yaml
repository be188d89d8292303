# The forest again, but its trees compete through the water that they draw from the soil, as Campillo and
# Joannides (2009) propose in their outlook. Rain falls evenly, and water spreads slowly, so each large tree
# stands in a dry patch where seedlings do badly. The values are illustrative.
#
#   ibmsim run forest-water
description: Trees that compete for soil water.

parameters:
  L: 20                # the side of the plot
  rain: 1
  thirst: 4            # how fast a tree of radius 1 draws water
  rmax: 1

space:
  x: {range: [0, L], boundary: periodic}
  y: {range: [0, L], boundary: periodic}

environment:
  water:
    cells: {x: 20, y: 20}
    initial: rain
    diffusion: 0.4
    interactions:
      roots: {kernel: other.r^2, with: tree}
    drift: rain - water - thirst*roots*water

species:
  tree:
    traits:
      r: {range: [0.1, rmax]}
    dynamics:
      r: {drift: 0.6*water*(rmax - r)}
    birth:
      rate: 0.3*r
      offspring: {r: 0.1}
      dispersal: gamma(2, 1)
    death: 0.02 + 0.6*max(0, 1 - water)^3
    initial: {density: 0.05, state: {r: 0.5}}

time: {end: 30, every: 0.5}
output: {snapshots: [0, 10, 30]}
run: {seed: 1, replicates: 10}
