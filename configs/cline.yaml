# Birds adapt to a gradient: at place x the best beak is u = x. Competition reaches a distance delta.
# This is example 1 of Champagnat and Méléard 2007 (section 6.2), with the values of figure 1a.
# The paper runs to time 4000, and also takes delta = 0.3 and 0.03. The clusters that it describes
# appear only with slower motion than its text defines: see docs/papers.md.
#
#   ibmsim run cline
#   ibmsim run cline --set parameters.noise=m --set time.end=500   clusters 1.5 delta apart
description: Adaptation along a gradient (Champagnat and Méléard, example 1).

K: 3000                # the paper's N
parameters:
  m: 0.01              # the diffusion coefficient
  noise: sqrt(2*m)     # what that means for dx = noise dB
  s: 0.01              # the standard deviation of a mutation
  delta: 0.1           # the range of competition
  C: 1/(2*delta)       # the paper's C_δ, which makes the kernel integrate to 1

space:
  x: {range: [0, 1]}                 # birds are reflected at both ends

species:
  bird:
    traits:
      u: {range: [0, 1]}
    dynamics:
      x: {noise: noise}              # Brownian motion
    interactions:
      crowding: {kernel: C, within: delta, include_self: true}
    birth:
      - rate: max(0, 2 - 20*(x - u)^2)             # copies of the parent
      - rate: 0.1                                  # mutants
        offspring:
          u: normal(u, s)
    death: 1 + crowding
    initial: {count: K, state: {x: 0.5, u: 0.5}}

time: {end: 20}
run: {seed: 1, replicates: 20}
