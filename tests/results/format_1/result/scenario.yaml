name: kisdi
description: Body size under asymmetric competition, which soon leaves its limit.
model: population
K: 20
parameters:
  mu: 0.03
  sigma: 0.1
species:
  animal:
    traits:
      x:
        range:
        - 0
        - 4
        boundary: closed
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
    initial:
      density: 1
      state:
        x: 1.2
scaling:
  regime: large-population
time:
  end: 2
  every: 0.5
run:
  seed: 1
  replicates: 2
limit:
  closure:
  - 4
  - 1
  - 1
output:
  snapshots:
    every: 1
  genealogy: false
