# Noisy Hegselmann-Krause opinions in 2D (the paper's figure 2)
dimension: 2
potential:
  interaction: {type: hk, c: 0.25}
noise: {sigma: 0.05}
grid: {bounds: [-1, 1], points: 256, boundary: periodic}
initial: {type: gaussian, center: 0, std: 0.1}
time: {end: 50, save_every: 1}
solver:
  pde: {}
  sde:
    particles: 5000
    realizations: 4
    dt: 0.02
    seed: 1
    estimator: spline     # as in the paper
    bins: 128
    recenter: true        # each cluster wanders, which would blur their average
  minimize: {}
  stability: {eigenvalues: 10}
