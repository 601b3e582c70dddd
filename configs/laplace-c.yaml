# Laplace repulsion in a quadratic well, sigma = 0.3 and gamma = 0.3 (the paper's figure 4c)
dimension: 1
potential:
  interaction: {type: laplace}
  external: {type: quadratic, gamma: 0.3}
noise: {sigma: 0.3}
grid: {bounds: [-4, 4], points: 256, boundary: free}
initial: {type: gaussian, center: 0, std: 0.3}
time: {end: 200, save_every: 0.5}
solver:
  pde: {stop_when_steady: true}
  minimize: {formulation: integral} # or differential
  stability: {eigenvalues: 10}
