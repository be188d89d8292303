name: logistic
description: Logistic growth of identical individuals; start here.
model: population
K: 10000
parameters:
  birth: 2
  death: 1
species:
  cell:
    interactions:
      crowding:
        kernel: 1
        include_self: false
    birth:
      rate: birth
    death: death + crowding
    initial:
      density: 0.1
scaling:
  regime: large-population
time:
  end: 300
  every: 100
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
  - 300.0
  genealogy: false
