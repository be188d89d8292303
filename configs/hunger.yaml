# Fertility fades as a search drags on, with the rates and sizes of figures 6 and 7 of Bansaye and
# Cloez (2023). Nothing converts prey into predators, yet ψ(x) = 2x/(1 + x) - 1 saturates as if it
# did. Since φ(x) = x is linear, the limit runs round a closed orbit. The start is illustrative.
#
#   ibmsim compare hunger   a finite population drifts off the orbit
#   ibmsim analyze hunger   the centre, and the first integral
description: Fertility fades with hunger; closed orbits as in Lotka-Volterra.
model: predator-prey

K: 50

prey: {scale: 20*K, birth: 3, death: 0, initial: 1.5}

predator:
  scale: K
  initial: 3
  search:
    hazard: prey               # the rate at which a search ends; it may also use `age`
    birth: 2*exp(-age)         # `age` is the time since the last meal, on the fast clock
    death: 1

time: {end: 10, every: 0.05}
run: {seed: 1, replicates: 100}
