# A phase diagram from a sweep of `bifurcation`: oscillators with the two frequencies +w and -w
parameters: {K: 3, w: 1}
mass: 0.5
species:
  fast: {drift: w}
  slow: {drift: -w}
potential:
  interaction: {type: cosine, coefficients: [K]}
noise: {sigma: 1}
grid: {bounds: [-pi, pi], points: 48}
solver:
  bifurcation: {parameter: parameters.K, range: [0.5, 5], search: false}
sweep:
  command: bifurcation
  over:
    parameters.w: {from: 0.12, to: 1.22, count: 12}
