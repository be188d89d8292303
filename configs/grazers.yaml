# A community in which one species is individuals and the other a density. Grass regrows and creeps, and
# grazers wander, take bites and breed on what they eat. The values are illustrative.
#
#   ibmsim run grazers
#   ibmsim run grazers --set output.snapshots.every=1 --out meadow && ibmsim plot meadow --animate
description: Individual grazers on grass that is a density.

K: 4
parameters:
  L: 20                # the side of the meadow
  bite: 0.1            # the grass in one bite
  appetite: 15         # bites per unit of time, on grass of density 1
  conversion: 0.05     # the chance that a bite leads to a birth

space:
  x: {range: [0, L], boundary: periodic}
  y: {range: [0, L], boundary: periodic}

environment:
  grass:
    cells: {x: 20, y: 20}
    range: [0, .inf]
    initial: 1
    diffusion: 0.05
    drift: grass*(1 - grass)

species:
  grazer:
    dynamics:
      x: {noise: 0.5}
      y: {noise: 0.5}
    death: 0.3
    events:
      meal:
        rate: appetite*grass
        release: {grass: -bite}
        birth: {count: bernoulli(conversion)}
    initial: {count: 12*K, state: {x: "normal(L/2, 1)", y: "normal(L/2, 1)"}}

time: {end: 30, every: 0.5}
output: {snapshots: [0, 10, 30]}
run: {seed: 1, replicates: 10}
