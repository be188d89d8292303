# Body size evolves: large individuals win contests but breed less (Kisdi 1999). The rates are those of
# Champagnat, Ferrière and Méléard 2006, equation 2.7; K, mu and sigma are illustrative.
#
#   ibmsim run kisdi       size creeps up towards 3.45
#   ibmsim analyze kisdi   3.45 is a branching point
#   ibmsim compare kisdi   the equation runs ahead, driven by densities far below one individual
description: Body size under asymmetric competition, which soon leaves its limit.

K: 1000                # a density of 1 is K individuals
parameters:
  mu: 0.03             # the chance that a child is a mutant
  sigma: 0.1           # the standard deviation of a mutation

species:
  animal:
    traits:
      x: {range: [0, 4]}             # body size; a mutant outside the range is drawn again
    interactions:
      crowding:                      # the kernel summed over everybody, divided by K
        # Near 2 when the other is much larger, near 0 when it is much smaller.
        kernel: 2*(1 - 1/(1 + 1.2*exp(-4*(x - other.x))))
        include_self: true
    birth:
      rate: 4 - x
      mutation:                      # any other child copies its parent
        probability: mu
        offspring:
          x: normal(x, sigma)
    death: crowding
    initial: {density: 1, state: {x: 1.2}}

time: {end: 50, every: 0.5}
output:
  snapshots: {every: 1}              # every individual's size, for the figure of size against time
run: {seed: 1, replicates: 20}
