# One predator with two kinds of prey, an extension that Bansaye and Cloez 2023 suggest. The prey
# never meet, but voles feed the foxes that also eat hares, so each harms the other: apparent
# competition. The values are illustrative.
#
#   ibmsim compare two-prey
#   ibmsim run two-prey --set species.vole.initial.density=0   without voles, there are more hares
description: A predator that searches for two kinds of prey, and handles what it catches.

K: 500
parameters:
  meal: 0.1            # the mean time that a meal takes
  yield: 0.3           # the chance that a meal ends in a cub

species:
  hare:
    interactions: {crowding: {kernel: 1}}
    birth: {rate: 1}
    death: 0.5*crowding
    initial: {density: 1}
  vole:
    interactions: {crowding: {kernel: 1}}
    birth: {rate: 1.5}
    death: 0.75*crowding
    initial: {density: 1}
  fox:
    traits:
      status: {values: [searching, handling]}
    interactions:
      hares: {kernel: 1, with: hare}
      voles: {kernel: 1, with: vole}
    death: 0.4
    events:
      hare_caught:
        rate: 1.5*hares*(status == searching)
        partner: {from: hares, die: true}
        set: {status: handling}
      vole_caught:
        rate: 1.5*voles*(status == searching)
        partner: {from: voles, die: true}
        set: {status: handling}
      meal_ended:
        rate: (status == handling)/meal
        set: {status: searching}
        birth: {count: bernoulli(yield), offspring: {status: searching}}
    initial: {density: 0.2, state: {status: searching}}

time: {end: 30, every: 0.25}
run: {seed: 1, replicates: 30}
