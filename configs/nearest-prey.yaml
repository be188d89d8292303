# A predator walks straight to the nearest prey in the plane (Bansaye and Cloez 2023, section 3.2).
# Among prey scattered at random that distance is Weibull with shape 2, and the mean search
# time is 1/(c sqrt(x)). Rare prey are still found fast, so they can be wiped out. The values are illustrative.
#
#   ibmsim compare nearest-prey
#   ibmsim limit nearest-prey --set predator.initial=5   the prey die out in a finite time
description: Predators that walk to the nearest prey; a square-root response.
model: predator-prey

K: 400
parameters:
  speed: 1                     # c is twice this

prey: {scale: 50*K, birth: 2, death: prey, initial: 1.5}

predator:
  scale: K
  initial: 0.5
  search: {time: "weibull(2, 1/(speed*sqrt(pi*prey)))", death: 1}
  handling: {time: 0.25, birth: 1.8}      # a plain number is a fixed time

time: {end: 10, every: 0.1}
run: {seed: 1, replicates: 20}
