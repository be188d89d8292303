# An annual plant with a seed bank. Every autumn all plants set seed and die, and every spring a
# share of the seeds germinates. The limit is a map from year to year, of Ricker's kind. The values
# are illustrative.
#
#   ibmsim compare annual-plant
#   ibmsim run annual-plant --set parameters.germination=1   without the bank, booms and crashes
description: An annual plant whose seed bank damps its cycles.

K: 500
parameters:
  seeds: 20            # of a plant without neighbours
  germination: 0.3     # the chance that a seed germinates in a given spring
  decay: 0.3           # the death rate of seeds, per year

species:
  plant:
    interactions:
      crowding: {kernel: 1}
    events:
      seeding:
        at: {from: 0.75, every: 1}                 # all see the crowding just before
        birth: {species: seed, count: poisson(seeds*exp(-crowding))}
        die: true
    initial: {count: 0}
  seed:
    death: decay
    events:
      germination:
        at: {from: 0.25, every: 1}
        probability: germination
        become: plant
    initial: {density: 0.2}

time: {end: 15, every: 0.05}
run: {seed: 1, replicates: 30}
