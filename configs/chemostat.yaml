# Cells grow on a substrate that flows through a vessel, and divide once they are large. The substrate
# settles where growth just makes up for the outflow. The values are illustrative.
#
#   ibmsim run chemostat
#   ibmsim run chemostat --set parameters.D=1   the outflow beats growth, and the cells are washed out
description: Size-structured cells that live on a substrate.

K: 2000
parameters:
  D: 0.3               # the share of the vessel that is replaced per unit of time
  inflow: 2            # the concentration of the substrate that flows in

functions:
  growth: {of: [s], formula: s/(0.5 + s)}    # Monod's law, per unit of mass

environment:
  S:
    initial: inflow
    interactions:
      biomass: {kernel: other.m, with: cell}
    drift: D*(inflow - S) - growth(S)*biomass

species:
  cell:
    traits:
      m: {range: [0, .inf]}
    dynamics:
      m: {drift: growth(S)*m}
    death: D
    events:
      division:
        rate: "4*max(0, m - 1)"
        draw: {share: "beta(20, 20)"}
        set: {m: share*m}
        birth: {offspring: {m: (1 - share)*m}}
    initial: {density: 0.1, state: {m: "normal(0.8, 0.15)"}}
    observe: {biomass: m}

time: {end: 20, every: 0.25}
run: {seed: 1, replicates: 10}
