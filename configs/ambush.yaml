# Where the averaged equation fails. There are as many predators as prey, so the prey density
# shifts during a single search and the ages never settle. A larger K does not help: the limit
# needs a large ratio of the scales too. The values are illustrative.
#
#   ibmsim compare ambush                          far apart
#   ibmsim compare ambush --set prey.scale=200*K   much closer
description: As few prey as predators, so that the averaged equation fails.
model: predator-prey

K: 200
parameters: {shape: 3}

prey: {scale: K, birth: 0.5, death: 0, initial: 1}

predator:
  scale: K
  initial: 1
  search:
    time: weibull(shape, 1/prey^2)   # its hazard changes whenever a prey is born or eaten
    death: 1
  handling: {time: 1, birth: 1}

time: {end: 4, every: 0.05}
run: {seed: 1, replicates: 100}
