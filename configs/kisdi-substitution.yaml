# Mutations so rare that each mutant dies out or takes over before the next one comes. Seen on the slow
# clock of mutations, the population jumps from one trait to the next: the trait substitution sequence
# (Champagnat, Ferrière and Méléard 2006, section 5). The values are illustrative.
#
#   ibmsim compare kisdi-substitution
#   ibmsim limit kisdi-substitution --method canonical   the equation for small jumps
description: Kisdi's model with mutations so rare that one trait replaces another.

K: 200
parameters:
  mu: 1                # the chance that a child is a mutant, before scaling
  sigma: 0.1           # the standard deviation of a mutation, before scaling

scaling:               # how the rules below change with K, and so which limit they have
  regime: trait-substitution         # time is in units of 1/(K*mutation_scale)
  mutation_scale: 0.1*K^-1.5         # multiplies the chance of a mutation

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
    initial: {density: 2.5, state: {x: 1.2}}

time: {end: 5, every: 0.1}
output:
  snapshots: {every: 0.1}
run: {seed: 1, replicates: 20}
