# An epidemic in a closed town. From one case, half of the outbreaks
# die out at once and the others reach 80% of the people. The equation shows only the second outcome,
# and the mean lies between the two. The values are illustrative.
#
#   ibmsim run sir                               events.png has the two humps of the final size
#   ibmsim compare sir                           finds the two outcomes
#   ibmsim compare sir --set parameters.cases=50 with many first cases, the equation holds
description: An SIR epidemic, whose final size is either very small or large.

K: 2000                # people
parameters:
  beta: 2              # infectious contacts of one case, per unit of time
  gamma: 1             # the rate of recovery, so R0 = beta/gamma
  cases: 1             # at the start

species:
  host:
    traits:
      status: {values: [S, I, R]}                  # susceptible, infectious, recovered
    interactions:
      prevalence: {kernel: other.status == I}      # the number infectious, over K
    events:
      infection:
        rate: beta*prevalence*(status == S)
        set: {status: I}
      recovery:
        rate: gamma*(status == I)
        set: {status: R}
    initial:
      - {count: K - cases, state: {status: S}}
      - {count: cases, state: {status: I}}

passages:
  over: {when: host.status.I < 1}                  # the exact time of the last recovery

time: {end: 30, every: 0.25}
run: {seed: 1, replicates: 400}
