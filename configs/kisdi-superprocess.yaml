# With turnover as fast as K, the noise of births and deaths survives however large K is. The limit is
# itself random, a superprocess (Champagnat, Ferrière and Méléard 2006, theorem 4.5), and it can die out.
# The values are illustrative.
#
#   ibmsim limit kisdi-superprocess     random paths of the limit
#   ibmsim compare kisdi-superprocess   one ensemble against the other
description: Kisdi's model with turnover so fast that its limit stays random.

K: 100
parameters:
  mu: 0.3              # the chance that a child is a mutant, before scaling
  sigma: 0.3           # the standard deviation of a mutation, before scaling

scaling:               # how the rules below change with K, and so which limit they have
  regime: small-mutations            # a mutation is divided by K^(eta/2)
  eta: 1
  turnover: 0.25                     # K^eta times this is added to the birth rate and to the death rate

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

time: {end: 5, every: 0.1}
output:
  snapshots: {every: 0.1}
run: {seed: 1, replicates: 50}
