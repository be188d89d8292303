# Holling type I (Bansaye and Cloez 2023, section 3.1.1). Predators find prey at a rate
# proportional to their density and eat in no time, so φ(x) = c x. Their own growth then
# ignores the prey: here they slowly decline, and the prey escape. The values are illustrative.
#
#   ibmsim compare holling1   the simulation against the averaged equation
#   ibmsim analyze holling1   φ, ψ, and the first integral that a linear φ brings
description: Holling type I; predators that eat in no time.
model: predator-prey

K: 4000
parameters: {c: 1}             # the attack rate

prey:
  scale: 20*K                  # a density of 1 is this many prey
  birth: 1                     # per prey and unit of time
  death: 0
  initial: 1

predator:
  scale: K                     # 20 times fewer, so searches run on a clock 20 times as fast
  initial: 1.5
  search:
    time: exponential(1/(c*prey))   # the argument is the mean
    birth: 0.8
    death: 1

time: {end: 4, every: 0.05}
run: {seed: 1, replicates: 100}
