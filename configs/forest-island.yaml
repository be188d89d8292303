# The scenario `forest` on an island (Campillo and Joannides 2009, section 4). Seeds that fall in the
# water are lost, and trees on the shore have fewer neighbours. The values are illustrative.
#
#   ibmsim run forest-island
#   ibmsim run forest-island --set parameters.sigma=8   most seeds drown
description: The forest on an island, where seeds that fall in the water are lost.

parameters:
  L: 10                # the side of the plot
  rmin: 0.1            # the radius of a seedling's zone of influence
  rb: 0.4              # the radius from which a tree seeds
  rmax: 1              # the radius at which growth ends
  bmax: 0.8            # seeds per unit of time from the largest tree
  sigma: 1             # the standard deviation of a seed's flight, along each axis
  d: 0.05              # the death rate of a tree alone
  umax: 0.2            # what a neighbour that covers it entirely adds to that
  Cg: 1.5              # growth stops once shade reaches 1/Cg
  alpha: 0.5           # the speed of Richards growth
  beta: 0.5            # and its shape

space:                 # a seed that lands beyond an absorbing edge is lost
  x: {range: [0, L], boundary: absorbing}
  y: {range: [0, L], boundary: absorbing}

species:
  tree:
    traits:
      r: {range: [rmin, rmax]}
    interactions:
      shade:           # each neighbour counts by the share of this tree's disc that it covers
        kernel: umax*overlap(distance, r, other.r)/(pi*r^2)
        within: 2*rmax
    dynamics:          # what happens between events: dr = drift dt
      r:
        drift: max(0, 1 - Cg*shade)*alpha/(1 - beta)*r*((r/rmax)^(beta - 1) - 1)
    birth:
      rate: bmax*r/rmax*(r >= rb)    # a comparison is worth 0 or 1
      offspring:
        x: normal(x, sigma)
        y: normal(y, sigma)
        r: rmin
    death: d + shade
    initial: {density: 0.5, state: {r: 0.5}}

time: {end: 20, every: 0.5}
output:
  snapshots: [0, 5, 20]
run: {seed: 1, replicates: 20}
