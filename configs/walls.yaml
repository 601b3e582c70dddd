# HK opinions on a bounded scale: particles reflect, and nothing crosses the walls
dimension: 1
potential:
  interaction: {type: hk, c: 0.2}
noise: {sigma: 0.1}
grid: {bounds: [-0.5, 0.5], points: 256, boundary: no-flux}   # finite volumes; `auto` does better
initial: {type: gaussian, center: 0, std: 0.1}
time: {end: 100, save_every: 1}
solver:
  pde: {}
  sde: {particles: 5000, realizations: 4, dt: 0.02, seed: 1, bins: 40}
  minimize: {}
  stability: {eigenvalues: 6}
