# Jamming: attraction packs a crowd into full blocks, which cannot move
mass: 2.4
mobility: "1 - rho"                   # no one moves into a place that is full
potential:
  interaction: {type: laplace, strength: -1, length: 0.6}
  internal: {formula: "0.02*rho^2"}   # a weak pressure, which gives the edges a slope
noise: {sigma: 0}
grid: {bounds: [-4, 4], boundary: no-flux}
accuracy: 0.02                        # in L¹, as a share of the mass
initial: {type: uniform, perturbation: 0.3, seed: 3}
time: {end: 20, save_every: 0.1}
solver:
  pde: {}
