# Noisy Hegselmann-Krause opinions in 1D: one cluster forms (the paper's figure 1)
dimension: 1
potential:
  interaction: {type: hk, c: 0.2}   # opinions closer than c attract each other
noise: {sigma: 0.05}
grid:
  bounds: [-1, 1]
  points: 512                       # as in the paper; `auto` refines to an accuracy instead
  boundary: periodic                # or free, or no-flux
initial: {type: gaussian, center: 0, std: 0.1}
time: {end: 50, save_every: 0.5}
solver:                             # `noisyagg run` does each of these, and then plots
  pde: {method: auto, tolerance: 1e-7}
  sde: {particles: 2000, realizations: 2, dt: 0.01, seed: 1, bins: 128}
  minimize: {}
  stability: {eigenvalues: 10}
