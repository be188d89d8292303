# Influenza in an English boarding school, January 1978. The data are the boys in bed, from "Influenza in a
# boarding school", British Medical Journal 1978, 1, 587, as read off its figure for the R package outbreaks.
# The equation fits in seconds, but an outbreak that starts from one case is too random for its intervals.
#
#   ibmsim fit influenza                        the fit on the equation, and the warning
#   ibmsim fit influenza --method simulation    intervals that allow for chance in the outbreak
description: Influenza among 763 boys, with the counts to fit it to.

K: 763
parameters:
  beta: 1.7            # infectious contacts of one case, per day
  gamma: 0.5           # the rate of recovery, per day

species:
  S:
    interactions:
      prevalence: {kernel: 1, with: I}
    events:
      infection: {rate: beta*prevalence, become: I}
    initial: {count: K - 1}
  I:
    events:
      recovery: {rate: gamma, die: true}     # the recovered play no further part
    initial: {count: 1}

time: {end: 14}
run: {seed: 1, replicates: 100}

fit:
  data: influenza.csv
  time: day
  observed:
    in_bed: poisson(I.count)
  parameters:
    beta: {range: [0.2, 10]}
    gamma: {range: [0.05, 3]}
