# A stock of fish that spawn in batches, and lose a share to a short fishing season each year. The
# column fish.catch.count adds up the catch. The yield is largest at a middling share, and the stock
# collapses above 1 - exp(-r) = 0.63. The values are illustrative.
#
#   ibmsim run harvest
#   ibmsim sweep harvest --vary parameters.share=linear:0:0.8:9   the curve of yield against effort
description: A logistic stock of fish with a yearly harvest.

K: 1000                # the stock without fishing
parameters:
  r: 1                 # the growth rate of a small stock, per year
  share: 0.4           # the chance that a fish is caught in one season

species:
  fish:
    interactions:
      crowding: {kernel: 1}
    birth: {rate: (r + 0.2)/4, count: poisson(4)}  # four recruits from a spawning, on average
    death: 0.2 + r*crowding
    events:
      catch:
        at: {from: 3, every: 1}
        probability: share
        die: true
    initial: {density: 1}

time: {end: 20, every: 0.1}
run: {seed: 1, replicates: 30}
