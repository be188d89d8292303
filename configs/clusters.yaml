# Births are highest at x = 0, over a width rho, and competition reaches a distance delta.
# This is example 2 of Champagnat and Méléard 2007 (section 6.3), with the values of figure 2b.
# The paper runs to time 5000, and also takes delta = 1.1, 0.5 and 0.1; see docs/papers.md.
#
#   ibmsim run clusters
#   ibmsim run clusters --replicates 1 --set parameters.noise=m --set time.end=5000   the cluster splits
description: Clusters in space around a resource peak (Champagnat and Méléard, example 2).

K: 1000                # the paper's N
parameters:
  m: 0.003             # the diffusion coefficient
  noise: sqrt(2*m)     # what that means for dx = noise dB
  s: 0.003             # the standard deviation of a mutation
  delta: 0.9           # the range of competition in space
  rho: 1               # the width of the resource
  d: 0                 # the death rate when alone; the paper prints 1, at which all die out
  C: 1/(sqrt(2*pi)*delta)            # the paper's C_δ, which makes the kernel integrate to 1

space:
  x: {range: [-1, 1]}                # individuals are reflected at both ends

species:
  animal:
    traits:
      u: {range: [0, 2]}
    dynamics:
      x: {noise: noise}              # Brownian motion
    interactions:
      crowding:                      # strong only between those alike in both place and trait
        kernel: C*exp(-distance^2/(2*delta^2))*exp(-(u - other.u)^2/0.02)
        include_self: true
    birth:
      - rate: exp(-x^2/(2*rho^2))                  # copies of the parent
      - rate: 0.1                                  # mutants
        offspring:
          u: normal(u, s)
    death: d + crowding
    initial: {count: K, state: {x: 0, u: 1}}

time: {end: 20}
run: {seed: 1, replicates: 10}
limit:
  grid:
    u: {range: [0.9, 1.1]}           # as far as the trait spreads by time 20; widen it for longer
