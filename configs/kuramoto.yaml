# Noisy Kuramoto oscillators: they synchronise continuously below sigma = 1
dimension: 1
potential:
  interaction: {type: cosine, coefficients: [1]}   # -cos x; add entries for higher harmonics
noise: {sigma: 0.8}
grid: {bounds: [-pi, pi], points: 128, boundary: periodic}
initial: {type: expression, formula: "1 + 0.1*cos(x)"}
time: {end: 40, save_every: 0.5}
solver:
  pde: {}
  minimize: {}
  stability: {eigenvalues: 6}
  bifurcation: {parameter: noise.sigma, range: [0.5, 1.3]}
