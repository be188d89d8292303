# The scenario `toads`, but all start slow: speed has to evolve, by mutation.
# This is example 3 of Champagnat and Méléard 2007 (section 6.4), with the values of figure 5.
# The paper runs to time 1000; see docs/papers.md.
#
#   ibmsim run toads-slow
description: An invasion that starts from slow individuals (Champagnat and Méléard, example 3).

K: 100                 # the paper's N
parameters:
  m: 0.003             # a toad's diffusion coefficient is m*(u + 0.1)
  s: 0.03              # the standard deviation of a mutation
  delta: 0.1           # the range of competition in space
  d: 0                 # the death rate when alone; the paper prints 1, at which all die out
  C: 1/(2*delta)       # the paper's C_δ, which makes the kernel integrate to 1

space:
  x: {range: [-1, 1]}                # toads are reflected at both ends

species:
  toad:
    traits:
      u: {range: [0, 3]}             # leg length
    dynamics:
      x:
        noise: sqrt(2*m*(u + 0.1))   # Brownian motion, faster on longer legs
    interactions:
      crowding:                      # among neighbours with similar legs
        kernel: C*exp(-10*(u - other.u)^2)
        within: delta
        include_self: true
    birth:
      - rate: 1                      # copies of the parent
      - rate: 0.1                    # mutants
        offspring:
          u: normal(u, s)
    death: d + crowding
    initial:
      count: K
      state: {x: 0, u: 0}

time: {end: 20, every: 0.2}
output:
  snapshots: [0, 5, 10, 20]
run: {seed: 1, replicates: 20}
