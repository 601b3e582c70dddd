# Two HK clusters, of which the larger slowly drains the smaller
dimension: 1
potential:
  interaction: {type: hk, c: 0.2}
noise: {sigma: 0.05}
grid: {bounds: [-1, 1], points: 512, boundary: periodic}
initial:
  type: mixture
  components:
    - {type: gaussian, center: -0.4, std: 0.05, weight: 0.55}
    - {type: gaussian, center: 0.4, std: 0.05, weight: 0.45}
time:
  end: 1e5
  save_log: {from: 1, per_decade: 10}   # the solver turns implicit once that pays
solver:
  pde: {}
