# Desai-Zwanzig: particles in a double well choose a side below sigma = 0.956
dimension: 1
potential:
  interaction: {type: quadratic, strength: 1}      # each particle is pulled towards the mean
  external: {type: double-well}
noise: {sigma: 0.7}
grid: {bounds: [-4, 4], points: 256, boundary: free}
initial: {type: gaussian, center: 0.05, std: 0.4}  # slightly off centre, to break the symmetry
time: {end: 25, save_every: 0.25}
solver:
  pde: {}
  minimize: {}
  stability: {eigenvalues: 6}
  bifurcation: {parameter: noise.sigma, range: [0.5, 1.3]}
