# A sweep: how long two HK clusters of N agents wander before they merge
potential:
  interaction: {type: hk, c: 0.2}
noise: {sigma: 0.04}
grid: {bounds: [-0.5, 0.5], boundary: periodic}
initial:
  type: mixture
  components:
    - {type: gaussian, center: -0.25, std: 0.03, weight: 1}
    - {type: gaussian, center: 0.25, std: 0.03, weight: 1}
time: {end: 40000, save_every: 40}      # a run ends once every realization has passed
solver:
  sde:
    particles: 100
    realizations: 64
    dt: 0.04
    seed: 1
    bins: 64
    passage: {when: "clusters < 2"}
sweep:
  command: simulate-sde
  over:
    solver.sde.particles: [25, 50, 100, 200, 400]
