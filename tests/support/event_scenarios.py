"""For each way in which individuals are simulated, a scenario with many kinds of event.

Each has a parameter `r`, which multiplies the rate of one event. Raising it makes a faulty simulation.
"""

_TIME = "time: {end: 2, every: 1}\nrun: {seed: 1}\n"

_SCENARIOS = {
    # Partners by rejection and from the rate, changes to and from a species that is only counted.
    "bins": """
K: 40
parameters: {r: 1}
species:
  bird:
    traits:
      x: {range: [0, 4]}
      sex: {values: [female, male]}
      load: {whole: true, range: [0, 6]}
    interactions:
      males: {kernel: "(other.sex == male)*exp(-(x - other.x)^2)"}
      flock: {kernel: 1}
      food: {kernel: 1, with: worm}
    death: 0.5*flock + 0.1*load
    immigration: {rate: 0.1, count: poisson(2), state: {x: "beta(2, 2)", sex: male, load: 0}}
    events:
      mating:
        rate: r*(sex == female)
        partner: {from: males}
        birth:
          count: binomial(3, 0.6)
          offspring: {x: "normal((x + partner.x)/2, 0.2)", sex: "choice(female=1, male=1)", load: 0}
      meal:
        rate: food/(1 + food)
        partner: {from: food, die: true}
        set: {load: "min(load + 1, 6)"}
      shedding: {when: load >= 3, set: {load: 0}, birth: {species: worm}}
      rut: {at: {from: 0.5, every: 1}, probability: "0.5*min(males, 1)", partner: {from: males, die: true}}
      fight:
        rate: males*(sex == male)
        partner: {from: males, become: worm}
        set: {x: "max(x, partner.x)"}
    initial: {density: 1, state: {x: "uniform(1, 3)", sex: "choice(female=1, male=1)", load: poisson(1)}}
  worm:
    birth: {rate: 0.3, count: geometric(0.4)}
    events:
      hatching: {rate: 0.2, become: bird, set: {x: 2, sex: female, load: 0}}
    initial: {density: 1}
""",
    # Whole sums over clones, in a rate and in a law.
    "clones": """
K: 40
parameters: {r: 1}
species:
  colony:
    traits: {m: {whole: true, range: [1, .inf]}}
    interactions:
      contact: {kernel: 1/(1 + (m - other.m)^2)}
      mass: {kernel: other.m}
    events:
      merger:
        rate: r*sqrt(contact)
        partner: {from: contact, die: true}
        set: {m: m + partner.m}
      splitting:
        rate: 0.5*(m - 1)
        draw: {part: "binomial(m - 2, 1/(1 + contact))"}
        set: {m: part + 1}
        birth: {offspring: {m: m - part - 1}}
      storm: {at: [0.7], probability: 0.4, set: {m: 1}, birth: {count: poisson(contact)}}
      gift:
        rate: 0.3*(m > 1)*mass/(1 + mass)
        partner: {from: mass, set: {m: partner.m + 1}}
        set: {m: m - 1}
    initial: {density: 1, state: {m: poisson(3)}}
    observe: {mass: m}
output: {genealogy: true}
""",
    # Partners among neighbours and from afar, beside an absorbing edge.
    "cells": """
parameters: {r: 1}
space: {x: {range: [0, 6], boundary: periodic}, y: {range: [0, 4], boundary: absorbing}}
species:
  plant:
    traits: {status: {values: [healthy, sick, immune]}}
    interactions:
      spores: {kernel: (other.status == sick)*exp(-distance), within: 1.5}
      crowding: {kernel: 1, within: 0.7}
      pollen: {kernel: 1 + (other.status == healthy)}
    death: 0.02*crowding^2
    events:
      infection: {rate: r*spores*(status == healthy), set: {status: sick}}
      recovery: {rate: status == sick, set: {status: "choice(healthy=1, immune=1)"}}
      seeding:
        rate: 0.3
        partner: {from: pollen}
        birth: {count: poisson(2), dispersal: exponential(0.5), offspring: {status: partner.status}}
    initial: {count: 40, state: {status: "choice(healthy=3, sick=1)"}}
  snail:
    interactions: {food: {kernel: 1 - distance, within: 1, with: plant}}
    events:
      feast: {at: [0.5, 1], partner: {from: food, die: true}, birth: {count: bernoulli(0.3)}}
      edge: {when: y < 0.5, set: {y: 2}}
      crawl: {rate: 1, move: 0.4}
      graze: {rate: 0.5*food, partner: {from: food, die: true}, birth: {count: bernoulli(0.5)}}
      lick: {rate: 1, partner: {from: food, set: {status: sick}}}
    initial: {count: 12}
output: {genealogy: true}
""",
    "direct": """
K: 20
parameters: {r: 1}
species:
  animal:
    traits: {x: {range: [0, 4]}}
    interactions:
      all: {kernel: exp(-(x - other.x)^2)}
      food: {kernel: 1, with: egg}
    death: 0.3*all + 0.01/all
    events:
      mating:
        rate: r
        partner: {from: all}
        birth:
          - {count: poisson(1), offspring: {x: "normal((x + partner.x)/2, 0.3)"}}
          - {species: egg}
      retreat: {when: x > 3 - t/2, set: {x: 1}}
      frost: {at: [0.5], probability: 1/(2 + all), die: true}
      killing: {rate: 0.3, partner: {from: all, die: true}, set: {x: "uniform(0, 4)"}}
      meal: {rate: food, partner: {from: food, die: true}}
    initial: {density: 1, state: {x: "uniform(0, 2)"}}
  egg:
    events: {hatching: {rate: 0.5, become: animal, set: {x: "uniform(0, 4)"}}}
    initial: {count: 5}
""",
    # Events change how individuals move, and partners may have been absorbed unseen.
    "movers": """
parameters: {r: 1}
space: {x: {range: [0, 12], boundary: absorbing}}
species:
  swimmer:
    traits: {heading: {values: [left, right]}, age: {}}
    dynamics:
      x: {drift: "where(heading == right, 0.5, -0.5)", noise: 0.3}
      age: {drift: 1}
    interactions:
      near: {kernel: 1, within: 0.5}
      school: {kernel: 1 + other.age}
    death: 0.05*near
    events:
      align: {rate: 0.3*near, partner: {from: near}, set: {heading: partner.heading}}
      turning: {when: x > 10 and heading == right, set: {heading: left}}
      netting: {at: [0.7], probability: 0.3*(x < 6), die: true}
      leap: {rate: 0.5, move: "uniform(0, 2)"}
      spawning:
        rate: 0.4*r*min(age, 1)
        partner: {from: school, become: larva}
        birth: {count: 2, offspring: {age: 0}}
    initial: {count: 40, state: {heading: "choice(left=1, right=1)", age: "uniform(0, 2)"}}
  larva:
    interactions: {food: {kernel: 1, within: 1, with: swimmer}}
    events:
      growth: {rate: 1, partner: {from: food, die: true}, become: swimmer, set: {heading: left, age: 0}}
    initial: {count: 5}
output: {genealogy: true}
""",
    "coupled": """
K: 30
parameters: {r: 1}
species:
  cell:
    traits: {m: {range: [0, .inf]}}
    interactions:
      biomass: {kernel: other.m}
      contact: {kernel: m + other.m}
    dynamics: {m: {drift: 2*m/(1 + biomass)}}
    death: 0.3*biomass
    events:
      division:
        rate: r*m
        draw: {share: "beta(5, 5)"}
        set: {m: share*m}
        birth: {offspring: {m: (1 - share)*m}}
      bursting: {when: m >= 1.6, set: {m: m/2}}
      dilution: {at: [0.5], probability: 0.3, die: true}
      fusion:
        rate: 0.1*contact
        partner: {from: contact, die: true}
        set: {m: m + partner.m}
    initial: {density: 1, state: {m: "uniform(0.5, 1.5)"}}
    observe: {mass: m}
""",
}

EVENT_SCENARIOS = {name: text + _TIME for name, text in _SCENARIOS.items()}
