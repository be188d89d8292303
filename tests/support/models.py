"""Scenarios that the tests of several files share."""

# Linear and nonlinear, within and between species, with and without oneself, and one species bears the other.
PAIR = """
    K: 4
    parameters: {b: 1.5, season: 0.8, c: 0.6}
    species:
      a:
        interactions:
          kin: {kernel: 1}
          foes: {kernel: 2, with: z}
        birth:
          - rate: b*(1 + season*sin(3*t))/(1 + foes)
          - {rate: 0.4, species: z}
        death: 0.2 + c*kin
        initial: {count: 5}
      z:
        interactions:
          all: {kernel: 1, include_self: true}
          food: {kernel: 1, with: a}
        birth: {rate: 0.3*food}
        death: c*all^2
        immigration: {rate: 0.2}
        initial: {count: 1}
    time: {end: 2, every: 1}
"""

LOGISTIC = """
    K: 100
    parameters: {b: 2, d: 1, c: 1}
    species:
      a:
        interactions: {crowding: {kernel: 1}}
        birth: {rate: b}
        death: d + c*crowding
        initial: {density: 0.3}
    time: {end: 5}
"""

# Nobody interacts. Each test switches on one term.
FREE = """
    parameters: {b: 0, d: 0, ramp: 0, pulse: 0, root: 0, fade: 0, last: 1e9, n: 0}
    species:
      a:
        birth: {rate: "b + pulse*(abs(t - 0.7) < 1e-7) + root*sqrt(last - t)"}
        death: d - fade*t
        immigration: {rate: ramp*t}
        initial: {density: n}
    time: {end: 1, every: 0.5}
"""

# Births and deaths are nonlinear in two interactions, and one kernel is not symmetric.
ASYMMETRIC = """
    K: 8
    parameters: {c: 1, mu: 0.5, sigma: 0.5, top: 4}
    species:
      a:
        traits:
          x: {range: [0, top]}
        interactions:
          contest:
            kernel: 2*(1 - 1/(1 + 1.2*exp(-4*(x - other.x))))
            include_self: true
          help: {kernel: exp(-(x - other.x)^2)}
        birth:
          rate: (4 - x)*(1 + help)/(2 + help)
          mutation:
            probability: mu
            offspring:
              x: normal(x, sigma)
        death: c*contest*sqrt(contest)
        initial: {density: 1, state: {x: "uniform(0.5, 1.5)"}}
        observe: {size: x, stress: contest}
    time: {end: 2, every: 1}
"""

NEUTRAL = """
    K: 25
    parameters: {b: 0, c: 0, s: 0, mu: 0.5, sigma: 0.6, residents: K, mutants: 0}
    species:
      a:
        traits:
          x: {}
        interactions:
          crowding: {kernel: 1}
        birth:
          rate: b + s*x
          mutation:
            probability: mu
            offspring:
              x: normal(x, sigma)
        death: c*crowding
        initial:
          - {count: residents, state: {x: 0}}
          - {count: mutants, state: {x: 1}}
        observe: {square: x^2, fourth: x^4}
    time: {end: 1, every: 1}
"""

BOX = """
    K: 2
    parameters: {L: 1, c: 1, reach: 0.6}
    space:
      x: {range: [0, 2*L], boundary: periodic}
      y: {range: [-L, L]}
      z: {range: [1, 1 + L], boundary: absorbing}
    species:
      host:
        traits:
          r: {range: [0.1, 0.3]}
        interactions:
          shade:
            kernel: overlap(distance, r, other.r)/(pi*r^2)
            within: reach
          attack: {kernel: 1 - distance/reach, with: pest, within: reach}
        birth:
          rate: 2/(1 + shade)
          dispersal: exponential(0.15)
          mutation:
            probability: 0.3 + 0.2*cos(t)
            offspring:
              r: normal(r, 0.05)
        death: 0.2 + c*(attack + shade^2)
        initial: {density: 1.5, state: {r: "uniform(0.1, 0.3)"}}
      pest:
        interactions:
          food: {kernel: 5*other.r, with: host, within: reach/2}
        birth: {rate: 2*food/(1 + food), dispersal: 0.2}
        death: c*(1 + 0.5*sin(3*t + x))
        immigration: {rate: 0.5, state: {z: "normal(1, L)"}}
        initial: {density: 1}
    time: {end: 2, every: 1}
"""

LINE = """
    parameters: {c: 1, reach: 0.1, n: 12}
    space:
      x: {range: [0, 1]}
    species:
      a:
        interactions:
          near: {kernel: 1, within: reach, include_self: true}
          above: {kernel: (other.x > x)/n, within: 3*reach}
        birth: {rate: 1 + x + above, dispersal: "exponential(0.1)"}
        death: c*near*6/n
        initial: {count: n, state: {x: "spaced(0, 1)"}}
    time: {end: 2, every: 1}
"""

WALLS = """
    parameters: {drift: 0.4, noise: 0.5, n: 20000}
    species:
      held:
        traits: {x: {range: [0, 1]}}
        dynamics: &dynamics {x: {drift: drift, noise: noise}}
        initial: &initial {count: n, state: {x: 0.7}}
      ring:
        traits: {x: {range: [0, 1], boundary: periodic}}
        dynamics: *dynamics
        initial: *initial
      lost:
        traits: {x: {range: [0, 1], boundary: absorbing}}
        dynamics: *dynamics
        initial: *initial
    time: {end: 0.4, every: 0.4}
"""

GOMPERTZ = """
    parameters: {b: 0, n: 20000}
    species:
      a:
        traits: {age: {range: [0, .inf]}}
        dynamics: {age: {drift: 1}}
        birth: {rate: b*(age > 1), offspring: {age: 0}}
        death: 0.01*exp(2*age)
        initial: {count: n, state: {age: 0}}
    time: {end: 3, every: 0.5}
"""

# Movers meet only within a range that is short beside the domain.
ROAMING = """
    parameters: {L: 3, c: 0.5, reach: 0.5, noise: 0.5, drift: 0.3, n: 2}
    space:
      x: {range: [0, L], boundary: periodic}
      y: {range: [0, L]}
    species:
      a:
        dynamics:
          x: {drift: drift, noise: noise}
          y: {noise: noise}
        interactions:
          near: {kernel: 1, within: reach}
        birth: {rate: 1}
        death: c*near
        initial: {density: n}
    time: {end: 2, every: 1}
"""

STAND = """
    parameters: {L: 3, b: 1, d: 0.1, c: 0.5, luck: 0.2, n: 8}
    space:
      x: {range: [0, L], boundary: periodic}
      y: {range: [0, L], boundary: periodic}
    species:
      tree:
        traits:
          r: {range: [0.1, 1]}
        interactions:
          shade:
            kernel: overlap(distance, r, other.r)/(pi*r^2)
            within: 2
        dynamics:
          r: {drift: r*(1 - r)/(1 + shade), noise: luck*r/(1 + shade)}
        birth:
          rate: b*r
          offspring: {r: 0.1}
          dispersal: exponential(0.7)
        death: d + c*shade
        initial: {count: n, state: {r: "uniform(0.3, 0.6)"}}
        observe: {cover: pi*r^2}
    time: {end: 2, every: 2}
"""

ONE = """
    species:
      cell:
        interactions: {n: {kernel: 1}}
        birth: {rate: 4*n}
        death: 3 + n^2
        initial: {density: 2}
    time: {end: 1}
"""

PREDATION = """
    parameters: {capacity: 2.5}
    species:
      hare:
        interactions: {n: {kernel: 1}, p: {kernel: 1, with: lynx}}
        birth: {rate: 1}
        death: n/capacity + p/(1 + n)
        initial: {density: 1}
      lynx:
        interactions: {n: {kernel: 1, with: hare}}
        birth: {rate: n/(1 + n)}
        death: 0.5
        initial: {density: 1}
    time: {end: 1}
"""
