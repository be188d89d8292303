# Holling type II with prey that crowd each other. Above a capacity of 2 the equilibrium gives
# way to a cycle: the paradox of enrichment. The values are illustrative.
#
#   ibmsim compare rosenzweig-macarthur
#   ibmsim analyze rosenzweig-macarthur --set parameters.capacity=1.5   a stable focus
description: Rosenzweig-MacArthur; logistic prey and a limit cycle.
model: predator-prey

K: 300
parameters: {capacity: 2.4}

prey:
  scale: 250*K
  birth: 1
  death: prey/capacity         # `prey` is the prey density
  initial: 1

predator:
  scale: K
  initial: 1
  search: {time: exponential(1/prey), death: 1}
  handling: {time: exponential(1), birth: 2}

time: {end: 30, every: 0.2}
run: {seed: 1, replicates: 12}
