# State-dependent noise that vanishes at the walls: the density tends to a Beta law
dimension: 1
potential:
  interaction: {type: quadratic, strength: 1}
noise:
  sigma: 0.5
  shape: "sqrt(1 - x^2)"    # extreme opinions waver less
  calculus: ito             # or stratonovich
grid: {bounds: [-1, 1], points: 256, boundary: no-flux}
initial: {type: gaussian, center: 0.2, std: 0.1}
time: {end: 5, save_every: 0.05}
solver:                     # this model has no energy, so there is nothing to minimize
  pde: {}
  sde: {particles: 10000, realizations: 4, dt: 0.005, seed: 1, bins: 40}
