# Hegselmann and Krause's own rule, with zealots: opinions move to the mean of those within reach
parameters: {c: 0.4}                  # the confidence bound
species:
  public: {initial: {type: uniform}}
  zealots: {mass: 0.1, frozen: true, initial: {type: gaussian, center: 0.8, std: 0.03}}
mean_fields:
  peers: {type: expression, formula: "r < c"}   # the mass within reach
  spread: {type: hk, c: c}            # its slope is the sum of (own opinion - theirs) over them
drift: "-spread_x / peers"            # so this is their mean opinion, less one's own
noise: {sigma: 0.1}
grid: {bounds: [-1, 1], points: 600, boundary: no-flux}
time: {end: 30, save_every: 0.25}
solver:
  pde: {tolerance: 1e-5}
  sde: {particles: 1100, dt: 0.05, seed: 1, bins: 80}
