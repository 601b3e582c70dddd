# The discontinuous transition of the 1D HK model: branches, a fold and hysteresis
dimension: 1
potential:
  interaction: {type: hk, c: 0.2}
noise: {sigma: 0.08}
grid: {bounds: [-1, 1], points: 512, boundary: periodic}
initial: {type: gaussian, center: 0, std: 0.1}     # the minimizers at both ends start from this
solver:
  bifurcation: {parameter: noise.sigma, range: [0.06, 0.1]}
