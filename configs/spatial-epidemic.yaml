# A disease of plants that passes only between neighbours. It spreads as a ragged ring from the
# middle of the field, and leaves pockets that escape. The values are illustrative.
#
#   ibmsim run spatial-epidemic                          map.png is coloured by status
#   ibmsim run spatial-epidemic --set parameters.beta=1.5   R0 is above 1, yet it fades
#   ibmsim compare spatial-epidemic                      the equation's front is faster
description: An epidemic that spreads from plant to plant across a field.

K: 4                   # plants per unit of area
parameters:
  L: 30                # the side of the field
  beta: 4              # infections by one sick plant among healthy ones, per unit of time
  gamma: 1             # the rate at which a sick plant stops shedding spores

space:
  x: {range: [0, L], boundary: periodic}
  y: {range: [0, L], boundary: periodic}

species:
  plant:
    traits:
      status: {values: [healthy, sick, spent]}
    interactions:
      spores:
        kernel: (other.status == sick)/pi          # over the area of the disc that they reach
        within: 1
    events:
      infection:
        rate: beta*spores*(status == healthy)
        set: {status: sick}
      recovery:
        rate: gamma*(status == sick)
        set: {status: spent}
    initial:
      - {density: 1, state: {status: healthy}}
      - density: 2.5/L^2                           # ten plants near the middle
        state: {status: sick, x: "normal(L/2, 1)", y: "normal(L/2, 1)"}

time: {end: 10, every: 0.2}
output:
  snapshots: {every: 2}
run: {seed: 1, replicates: 20}
