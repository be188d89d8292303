# A population viability study. A few dozen birds breed less when mates are scarce, and a storm
# every tenth year kills some of them. The equation persists for ever, but chance ends many
# replicates; `run` prints how many, and when. The values are illustrative.
#
#   ibmsim run viability                           passages.png is the survival curve
#   ibmsim sweep viability --vary K=20,40,80,160   how large must the reserve be?
description: The time to extinction of a small population with storms and an Allee effect.

K: 40                  # about as many birds as the reserve holds
parameters:
  scarce: 4            # the number of others at which breeding is halved
  storm: 0.4           # the chance that a bird dies in a storm

species:
  bird:
    interactions:
      others: {kernel: 1}                          # their number, over K
    birth:
      rate: 0.3*others/(others + scarce/K)
      count: poisson(2)
    death: 0.3 + 0.25*others
    events:
      storm: {at: {from: 10, every: 10}, probability: storm, die: true}
    initial: {density: 1}

passages:
  endangered: {when: bird.count <= 10}
  extinction: {when: bird.count == 0}

time: {end: 100, every: 1}
run: {seed: 1, replicates: 1000}
