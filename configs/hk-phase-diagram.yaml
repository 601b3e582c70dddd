# A sweep: how many clusters the HK model forms, over noise and confidence bound
dimension: 1
potential:
  interaction: {type: hk, c: 0.2}
noise: {sigma: 0.05}
grid: {bounds: [-1, 1], points: 384, boundary: periodic}
initial: {type: uniform, perturbation: 0.1, seed: 1}
time: {end: 500, save_every: 100}
sweep:
  command: solve-pde
  over:
    noise.sigma: {from: 0.03, to: 0.14, count: 12}
    potential.interaction.c: {from: 0.12, to: 0.34, count: 12}
  slurm: {time: 20, memory: 1G, points_per_job: 12}   # only for --executor slurm
