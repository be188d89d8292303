# Short lives and rare mutations of full size: few trait values are present at a time, and the limit
# is an integro-differential equation (Champagnat, Ferrière and Méléard 2006, section 4.2).
# The values are illustrative.
#
#   ibmsim compare kisdi-rare-mutations
description: Kisdi's model with fast turnover and rare mutations.

K: 1000
parameters:
  mu: 0.3              # the chance that a child is a mutant, before scaling
  sigma: 0.1           # the standard deviation of a mutation, before scaling

scaling:               # how the rules below change with K, and so which limit they have
  regime: rare-mutations             # the chance of a mutation is divided by K^eta
  eta: 0.5                           # K^eta is added to the birth rate and to the death rate

species:               # as in the scenario `kisdi`
  animal:
    traits:
      x: {range: [0, 4]}             # body size
    interactions:
      crowding:
        kernel: 2*(1 - 1/(1 + 1.2*exp(-4*(x - other.x))))
        include_self: true
    birth:
      rate: 4 - x
      mutation:
        probability: mu
        offspring:
          x: normal(x, sigma)
    death: crowding
    initial: {density: 1, state: {x: 1.2}}

time: {end: 10, every: 0.1}
output:
  snapshots: {every: 0.2}
run: {seed: 1, replicates: 10}
