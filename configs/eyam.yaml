# The plague in the village of Eyam. Time is in months from 18 June 1666. The data are from Raggett 1982,
# Journal of Applied Statistics 9, 212-226, as tabulated in the R package MultiBD. The counts are taken as
# exact, so only the process itself can explain why they are not smooth.
#
#   ibmsim fit eyam --method simulation --evaluate    the log-likelihood at the values below
#   ibmsim fit eyam --method simulation               the posterior, in a few minutes
description: The plague in Eyam, with exact counts to fit it to.

parameters:
  alpha: 3.204         # the rate at which the infectious die, per month
  beta: 0.019          # infections per pair of a susceptible and a case, per month

species:
  S:
    interactions:
      cases: {kernel: 1, with: I}      # K is 1, so this is their number
    events:
      infection: {rate: beta*cases, become: I}
    initial: {count: 254}
  I:
    death: alpha
    initial: {count: 7}

time: {end: 4}
run: {seed: 1, replicates: 100}

fit:
  data: eyam.csv
  time: month
  observed:
    susceptible: S.count
    infectious: I.count
  parameters:
    alpha: {range: [1, 10]}
    beta: {range: [0.005, 0.1]}
