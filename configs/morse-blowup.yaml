# Morse forces that would form point masses: noise melts the peaks (the paper's figure 3)
dimension: 1
potential:
  interaction: {type: morse, G: 2, L: 0.5}
noise: {sigma: 0.2}                 # --set noise.sigma=0 gives the noiseless regime
grid: {bounds: [-24, 24], points: 3072, boundary: free}
initial: {type: uniform, bounds: [-1, 1]}
time: {end: 200, save_every: 1}
solver:
  pde: {}
