# The smallest useful model: identical individuals that divide, die and crowd each other.
# Its limit is the logistic equation n' = (birth - death - n) n. The values are illustrative.
#
#   ibmsim compare logistic                     the simulation against that equation
#   ibmsim compare logistic --set K=10          so few that many replicates die out
#   ibmsim compare logistic --K 100,1000,10000  the error falls as 1/sqrt(K)
description: Logistic growth of identical individuals; start here.

K: 1000                        # system size: a density of 1 is K individuals
parameters:                    # named numbers; change one with --set parameters.birth=3
  birth: 2
  death: 1

species:
  cell:
    interactions:
      crowding: {kernel: 1}    # each other cell adds 1/K, so this is their density
    birth: {rate: birth}       # rates are per individual and per unit of time
    death: death + crowding
    initial: {density: 0.1}

time: {end: 10, every: 0.1}    # a row of series.csv every 0.1
run: {seed: 1, replicates: 100}
