# One of a pair: regular-search has the same mean times and another law. The prey feel only the
# means, so φ is the same in both. Predators starve in long searches, so ψ is not, and neither is
# the equilibrium (Bansaye and Cloez 2023, section 3.4). The values are illustrative.
#
#   ibmsim analyze erratic-search
#   ibmsim analyze regular-search
description: Searches of very uneven length; same φ as regular-search, another ψ.
model: predator-prey

K: 200
parameters: {shape: 0.5}

prey: {scale: 50*K, birth: 1, death: 0.25*prey, initial: 1}

predator:
  scale: K
  initial: 1
  search:
    time: gamma(shape, 1/(shape*prey))    # the mean is 1/prey, whatever the shape
    death: 2*age/(1 + age)                # hunger: `age` is the time since the search began
  handling: {time: 0.25, birth: 2}

time: {end: 20, every: 0.1}
run: {seed: 1, replicates: 20}
