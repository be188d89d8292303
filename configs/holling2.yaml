# Holling type II (Bansaye and Cloez 2023, section 3.1.2). Handling takes time, so the
# response saturates: φ(x) = c x/(1 + handling c x). The equilibrium is unstable and the
# cycles grow; rosenzweig-macarthur adds the crowding that contains them. The values are illustrative.
#
#   ibmsim compare holling2
#   ibmsim limit holling2 --set time.end=60   the troughs fall far below one individual
description: Holling type II; handling saturates the response and the cycles grow.
model: predator-prey

K: 1000
parameters:
  c: 1                         # the attack rate
  handling: 0.2                # the mean handling time, on the fast clock

prey: {scale: 50*K, birth: 1, death: 0, initial: 1.2}

predator:
  scale: K
  initial: 1.2
  search: {time: exponential(1/(c*prey)), death: 1}     # predators die while they search
  handling: {time: exponential(handling), birth: 5}     # and breed while they eat

time: {end: 12, every: 0.1}
run: {seed: 1, replicates: 30}
