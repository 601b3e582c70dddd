# Morse forces where repulsion wins: the swarm spreads (the paper's figure 3)
dimension: 1
potential:
  interaction: {type: morse, G: 0.5, L: 0.5}
noise: {sigma: 0.2}                 # --set noise.sigma=0 gives the noiseless regime
grid: {bounds: [-32, 32], points: 2048, boundary: free}
initial: {type: uniform, bounds: [-1, 1]}
time: {end: 200, save_every: 1}
solver:
  pde: {}                           # there is no localized minimizer to look for
