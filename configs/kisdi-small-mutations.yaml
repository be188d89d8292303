# Short lives and tiny mutations: the trait diffuses, and the limit is a reaction-diffusion equation
# (Champagnat, Ferrière and Méléard 2006, section 4.2). The values are illustrative.
#
#   ibmsim check kisdi-small-mutations     prints that equation
#   ibmsim compare kisdi-small-mutations
description: Kisdi's model with fast turnover and small mutations; a reaction-diffusion limit.

K: 1000
parameters:
  mu: 0.3              # the chance that a child is a mutant, before scaling
  sigma: 0.3           # the standard deviation of a mutation, before scaling

scaling:               # how the rules below change with K, and so which limit they have
  regime: small-mutations            # a mutation is divided by K^(eta/2)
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

time: {end: 5, every: 0.05}
output:
  snapshots: {every: 0.1}
run: {seed: 1, replicates: 10}
