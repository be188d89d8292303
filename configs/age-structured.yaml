# Age is a trait that grows at speed 1. A cohort of the young matures and breeds in waves, which fade as
# the ages spread out. The limit is the McKendrick-von Foerster equation. The values are illustrative.
#
#   ibmsim compare age-structured
description: Ageing animals with maturity, Gompertz mortality and crowding.

K: 1000
parameters:
  maturity: 1          # the age of first breeding
  fertility: 1.5       # births per adult and unit of time
  frailty: 0.1         # the death rate of a newborn
  ageing: 0.7          # how fast it rises with age
  c: 0.2               # what a unit of density adds to it

species:
  animal:
    traits:
      age: {range: [0, .inf]}
    dynamics:
      age: {drift: 1}
    interactions:
      crowding: {kernel: 1}
    birth:
      rate: fertility*(age > maturity)             # a comparison is worth 0 or 1
      offspring: {age: 0}
    death: frailty*exp(ageing*age) + c*crowding    # it has no upper bound, and needs none
    initial: {density: 0.5, state: {age: "gamma(4, 0.1)"}}
    observe:
      adults: age > maturity                       # one more column: the density of adults

time: {end: 10, every: 0.1}
output:
  snapshots: {every: 0.5}
run: {seed: 1, replicates: 20}
