# A chase on a ring: hunters follow prey, who flee, so the two clusters travel for ever
parameters: {K: 1, j: 0.6}
species:
  hunters: {initial: {type: expression, formula: "1 + 0.5*cos(x)"}}
  prey: {initial: {type: expression, formula: "1 + 0.5*sin(x)"}}
potential:
  interaction:
    - {type: cosine, coefficients: [K], between: [hunters, hunters]}    # each kind keeps together
    - {type: cosine, coefficients: [K], between: [prey, prey]}
    - {type: cosine, coefficients: [j], target: hunters, source: prey}  # attracted
    - {type: cosine, coefficients: [-j], target: prey, source: hunters} # repelled: no energy
noise: {sigma: 0.8}                   # above 1, the wave dies out
grid: {bounds: [-pi, pi], points: 128, boundary: periodic}
time: {end: 40, save_every: 0.25}
solver:
  pde: {}
  sde: {method: srk, particles: 10000, dt: 0.02, seed: 1, bins: 48}
