# The scenario `forest` with good and bad luck in each tree's growth: the radius follows a stochastic
# differential equation (Campillo and Joannides 2009, section 2). The values are illustrative.
#
#   ibmsim run forest-noisy
#   ibmsim run forest-noisy --set parameters.luck=0.5
description: The forest with random fluctuations in each tree's growth.

parameters:
  L: 20                # the side of the plot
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
  luck: 0.15           # the noise in growth, relative to the radius

space:                 # opposite edges are joined
  x: {range: [0, L], boundary: periodic}
  y: {range: [0, L], boundary: periodic}

species:
  tree:
    traits:
      r: {range: [rmin, rmax]}
    interactions:
      shade:           # each neighbour counts by the share of this tree's disc that it covers
        kernel: umax*overlap(distance, r, other.r)/(pi*r^2)
        within: 2*rmax
    dynamics:          # what happens between events: dr = drift dt + noise dB
      r:
        drift: max(0, 1 - Cg*shade)*alpha/(1 - beta)*r*((r/rmax)^(beta - 1) - 1)
        noise: luck*r  # the radius is reflected at both ends of its range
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
run: {seed: 1, replicates: 10}
