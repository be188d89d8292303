# The scenario `branching` with sex: a child lies near the mean of its two parents. Under random
# mating the population no longer splits, since the extremes keep producing intermediates. It does
# split if mates resemble each other (Dieckmann and Doebeli 1999). The values are illustrative.
#
#   ibmsim run sexual-branching                              like mates with like: it branches
#   ibmsim run sexual-branching --set parameters.choice=100  random mating: it does not
description: Sex prevents evolutionary branching, unless like mates with like.

K: 300                 # individuals at the top of the resource
parameters:
  resource: 1          # the width of the resource along the trait
  competition: 0.5     # the difference in trait over which individuals compete
  choice: 0.1          # the difference in trait over which they mate
  sigma: 0.05          # the standard deviation of a child around the mean of its parents

species:
  finch:
    traits:
      x: {range: [-2, 2]}                          # the kind of food it takes
    interactions:
      crowding:
        kernel: exp(-(x - other.x)^2/(2*competition^2))
      mates:
        kernel: exp(-(x - other.x)^2/(2*choice^2))
    death: crowding/exp(-x^2/(2*resource^2))
    events:
      mating:
        rate: 1
        partner: {from: mates}                     # drawn in proportion to that kernel
        birth:
          offspring:
            x: normal((x + partner.x)/2, sigma)
    initial: {density: 0.5, state: {x: "normal(-0.5, 0.1)"}}

time: {end: 200, every: 2}
output:
  snapshots: {every: 2}
run: {seed: 1, replicates: 5}
