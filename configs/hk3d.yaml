# Noisy Hegselmann-Krause opinions in 3D
dimension: 3
potential:
  interaction: {type: hk, c: 0.25}
noise: {sigma: 0.05}
grid: {bounds: [-0.5, 0.5], points: 64, boundary: periodic}
initial: {type: gaussian, center: 0, std: [0.12, 0.08, 0.06]}
time: {end: 4, save_every: 0.5}
solver:
  pde: {tolerance: 1e-5}
  minimize: {}
