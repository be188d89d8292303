# A predator whose past meals matter, an extension that Bansaye and Cloez 2023 suggest. Meals fill
# a reserve and living drains it. The predator starves when it is empty and breeds when it is full,
# so its birth and death rates are outcomes, not inputs. The values are illustrative.
#
#   ibmsim run energy-reserve
#   ibmsim run energy-reserve --set parameters.upkeep=0.8   dearer living leaves more prey
description: A predator that starves or breeds according to its reserve of energy.

K: 500
parameters:
  meal: 0.3            # the energy in one prey
  upkeep: 0.5          # the energy spent per unit of time

species:
  prey:
    interactions: {crowding: {kernel: 1}}
    birth: {rate: 1}
    death: 0.5*crowding
    initial: {density: 1.5}
  predator:
    traits:
      energy: {range: [0, 3], boundary: absorbing} # at 0 it dies
    interactions:
      food: {kernel: 1, with: prey}
    dynamics:
      energy: {drift: -upkeep}
    events:
      capture:
        rate: 2*food
        partner: {from: food, die: true}
        set: {energy: energy + meal}
      breeding:
        when: energy >= 2                          # at the moment that this turns true
        set: {energy: energy - 1}
        birth: {offspring: {energy: 0.8}}          # the rest is the cost of breeding
    initial: {density: 0.1, state: {energy: "uniform(0.5, 1.5)"}}

time: {end: 40, every: 0.25}
output:
  snapshots: {every: 1}
run: {seed: 1, replicates: 20}
