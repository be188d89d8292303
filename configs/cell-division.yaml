# Cells grow, and divide into two unequal parts at a rate that rises with their mass. They start
# alike and divide in step, until the masses spread out to a steady distribution. The limit is the
# growth-fragmentation equation. The values are illustrative.
#
#   ibmsim run cell-division
#   ibmsim compare cell-division
description: Cells that grow and divide unevenly, which conserves their mass.

K: 500
parameters:
  evenness: 20         # the larger, the closer a division is to halves

species:
  cell:
    traits:
      m: {range: [0, 4]}                           # mass; hardly any cell gets near 4
    interactions:
      biomass: {kernel: other.m}
    dynamics:
      m: {drift: m*(1 - m/4)}
    death: 0.5*biomass
    events:
      division:
        rate: m^4/2
        draw: {share: "beta(evenness, evenness)"}  # drawn once, and used twice
        set: {m: share*m}                          # the mother keeps one part
        birth: {offspring: {m: (1 - share)*m}}     # m is still the mass before the division
    initial: {density: 0.3, state: {m: "uniform(0.5, 0.7)"}}
    observe: {mass: m}

time: {end: 6, every: 0.1}
output:
  snapshots: {every: 0.1}
run: {seed: 1, replicates: 20}
