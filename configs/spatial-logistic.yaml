# Plants drop seeds nearby and compete with their neighbours (Bolker and Pacala 1997). Short dispersal
# makes clumps, so each plant is more crowded than the mean density suggests. The values are illustrative.
#
#   ibmsim compare spatial-logistic                    about 140 plants, where the plain limit says 200
#   ibmsim compare spatial-logistic --method moments   an equation that knows about the clumps
description: Local dispersal and competition on a torus, where clumping defeats the plain limit.

parameters:
  L: 1                 # the side of the plot
  b: 0.4               # seeds per plant and unit of time
  d: 0.2               # the death rate of a plant alone
  c: 0.001             # what a unit of local density adds to it
  dispersal: 0.04      # the standard deviation of a seed's flight, along each axis
  reach: 0.04          # the same for competition

space:                 # opposite edges are joined
  x: {range: [0, L], boundary: periodic}
  y: {range: [0, L], boundary: periodic}

species:
  plant:
    interactions:
      crowding:        # the kernel integrates to 1, so this is a local density
        kernel: exp(-distance^2/(2*reach^2))/(2*pi*reach^2)
        within: 4*reach              # ignoring distant plants keeps large plots fast
    birth:
      rate: b
      offspring:
        x: normal(x, dispersal)
        y: normal(y, dispersal)
    death: d + c*crowding
    initial: {density: 100}          # scattered uniformly

time: {end: 40, every: 0.5}
output:
  snapshots: [0, 10, 40]
run: {seed: 1, replicates: 100}
