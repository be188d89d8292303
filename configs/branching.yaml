# One population splits into several (the asexual model of Dieckmann and Doebeli 1999). The trait moves
# towards 0, where the resource is richest, and branches if competition is narrower than the resource.
# The values are illustrative.
#
#   ibmsim run branching                                   also draws the lineages
#   ibmsim run branching --set parameters.competition=1.2  no branching
#   ibmsim analyze branching                               who can invade whom
description: Evolutionary branching when competition is narrower than the resource.

K: 500                 # individuals at the top of the resource
parameters:
  resource: 1          # the width of the resource along the trait
  competition: 0.5     # the difference in trait over which individuals compete
  mu: 0.1              # the chance that a child is a mutant
  sigma: 0.05          # the standard deviation of a mutation

species:
  finch:
    traits:
      x: {range: [-2, 2]}            # the kind of food it takes
    interactions:
      crowding:
        kernel: exp(-(x - other.x)^2/(2*competition^2))
    birth:
      rate: 1
      mutation:
        probability: mu
        offspring:
          x: normal(x, sigma)
    death: crowding/exp(-x^2/(2*resource^2))       # crowding over the carrying capacity at x
    initial: {density: 0.5, state: {x: -1}}

time: {end: 400, every: 4}
output:
  snapshots: {every: 4}
  genealogy: true                    # keep the ancestors of the living
run: {seed: 1, replicates: 10}
