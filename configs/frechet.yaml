# A search is the shortest of many independent waits (Bansaye and Cloez 2023, equation 8).
# Its inverse is Fréchet, so the time itself is Weibull, with mean x^(-1/alpha) Γ(1 + 1/alpha).
# Below alpha = 1 most searches are brief and a few are very long: the hazard is infinite at
# age 0. The values are illustrative.
#
#   ibmsim compare frechet
#   ibmsim analyze frechet --set parameters.alpha=2   above 1 the equilibrium is unstable
description: Fréchet search; mostly brief, sometimes very long.
model: predator-prey

K: 200
parameters: {alpha: 0.6}

prey: {scale: 50*K, birth: 1, death: 0, initial: 1.5}

predator:
  scale: K
  initial: 1.5
  search: {time: "weibull(alpha, prey^(-1/alpha))", death: 1}
  handling: {time: "gamma(4, 0.1)", birth: 4}

time: {end: 15, every: 0.1}
run: {seed: 1, replicates: 20}
