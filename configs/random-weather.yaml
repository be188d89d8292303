# Good and bad years multiply a population by 1.8 or by 0.4, with equal chances. The mean grows by a tenth
# each year, yet the typical path shrinks by 15%, and almost every path dies out.
# A larger K does not help: the limit is random too. The values are illustrative.
#
#   ibmsim run random-weather
#   ibmsim compare random-weather   gives each replicate of the run and of the limit the same years
description: A population whose mean grows while almost every path dies out.

K: 200
parameters: {good: 1.8, bad: 0.4}

environment:
  wet:
    initial: bernoulli(0.5)
    jumps: {at: {from: 1, every: 1}, to: bernoulli(0.5)}    # after each year's seeds are set

species:
  plant:
    events:
      seeding:
        at: {from: 1, every: 1}
        birth: {count: "poisson(where(wet, good, bad))"}
        die: true
    initial: {density: 1}

passages:
  extinction: {when: plant.count == 0}

time: {end: 80, every: 1}
run: {seed: 1, replicates: 400, max_individuals: 1e15}
