# The second dome (Bansaye and Cloez 2023, section 3.4.2). Predators breed just after a meal,
# less as the search drags on, and hardly while handling. So ψ peaks at a middling prey density,
# and has two zeros: a focus, and a saddle beyond which the prey escape. The values are illustrative.
#
#   ibmsim analyze dome-hunger
#   ibmsim compare dome-hunger
description: Hunger and a fixed handling time give a dome-shaped growth of predators.
model: predator-prey

K: 600
parameters: {A: 1, B: 6, C: 1}

prey: {scale: 100*K, birth: 1, death: 0.2*prey, initial: 0.4}

predator:
  scale: K
  initial: 1
  search:
    hazard: prey               # the rate at which a search ends; it may also use `age`
    birth: B*exp(-C*age)       # `age` is the time since the search began, on the fast clock
    death: A
  handling: {time: 1, birth: 0.5, death: 2}

time: {end: 10, every: 0.1}
run: {seed: 1, replicates: 20}
