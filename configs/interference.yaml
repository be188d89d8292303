# Predators that lose time in quarrels, an extension that Bansaye and Cloez 2023 suggest. Each meeting
# of two searchers takes both out of the hunt for a while. The intake then falls with the density of
# predators, and that calms the cycles. The values are illustrative.
#
#   ibmsim compare interference
#   ibmsim run interference --set parameters.meeting=0   without quarrels, large cycles
description: Quarrels between predators steady the cycles of predator and prey.

K: 500
parameters:
  attack: 4            # captures by a searcher, per unit of time and of prey density
  meal: 0.25           # the mean time that a meal takes
  meeting: 10          # quarrels that a searcher starts, per unit of time and of searchers' density
  quarrel: 0.25        # the mean time that a quarrel costs

species:
  prey:
    interactions: {crowding: {kernel: 1}}
    birth: {rate: 1}
    death: 0.4*crowding
    initial: {density: 1}
  predator:
    traits:
      status: {values: [searching, handling, quarrelling]}
    interactions:
      food: {kernel: 1, with: prey}
      rivals: {kernel: other.status == searching}
    death: 0.4
    events:
      capture:
        rate: attack*food*(status == searching)
        partner: {from: food, die: true}
        set: {status: handling}
      meal_ended:
        rate: (status == handling)/meal
        set: {status: searching}
        birth: {count: bernoulli(0.3), offspring: {status: searching}}
      meeting:
        rate: meeting*rivals*(status == searching)
        partner: {from: rivals, set: {status: quarrelling}}    # both change in one event
        set: {status: quarrelling}
      parting:
        rate: (status == quarrelling)/quarrel
        set: {status: searching}
    initial: {density: 0.2, state: {status: searching}}

time: {end: 60, every: 0.5}
run: {seed: 1, replicates: 30}
