# Morse forces in balance: a steady swarm (the paper's figure 3)
dimension: 1
potential:
  interaction: {type: morse, G: 0.4, L: 4}
noise: {sigma: 0.2}                 # --set noise.sigma=0 gives the noiseless regime
grid: {bounds: [-16, 16], points: 1024, boundary: free}
initial: {type: uniform, bounds: [-1, 1]}
time: {end: 200, save_every: 1}
solver:
  pde: {}
  minimize: {}
