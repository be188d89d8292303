# A dome-shaped response (Bansaye and Cloez 2023, section 3.3 and figure 4). Dense prey are
# slower to handle, so φ(x) = x/(1 + x²) peaks at x = 1 and then falls. The equilibrium is
# unstable. The rates and the start are illustrative.
#
#   ibmsim analyze dome
#   ibmsim limit dome --set time.end=40   the cycles keep growing
description: A dome-shaped response; dense prey take longer to handle.
model: predator-prey

K: 1500
parameters: {c: 1, d: 1, p: 1}

prey: {scale: 100*K, birth: 1, death: 0, initial: 0.35}

predator:
  scale: K
  initial: 1.1
  search: {time: exponential(1/(c*prey)), death: 0.5}
  handling: {time: exponential(d*prey^p), birth: 5}     # its hazard follows the prey too

time: {end: 10, every: 0.1}
run: {seed: 1, replicates: 20}
