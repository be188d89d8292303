# The scenario `forest`, started from a table of mapped trees. The table beside this file is synthetic,
# and the values are illustrative. Put your own census in its place, and adapt `columns` and `L`.
#
#   ibmsim init forest-census   copies both files here
description: The forest started from a census table of positions and stem diameters.

parameters:
  L: 12                # the side of the plot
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
    initial:
      file: forest-census.csv        # relative to this file
      columns:                       # each variable as a formula of the table's columns
        x: east_m
        y: north_m
        r: dbh_cm/50
      where: alive == 1              # leaves out the standing dead

time: {end: 20, every: 0.5}
output:
  snapshots: [0, 5, 20]
run: {seed: 1, replicates: 20}
