# Start here: a model in a few lines, on a grid that is chosen for you
potential:
  interaction: {type: hk, c: 0.3}       # agents closer than c attract each other
noise: {sigma: 0.1}
grid: {bounds: [-1, 1], points: auto}   # refined until the error is below `accuracy`
accuracy: 1e-4                          # relative to the peak; the result states what it reached
initial: {type: gaussian, std: 0.2}
time: {end: 30}
solver:                                 # `noisyagg run` does each of these, and then plots
  pde: {}
  sde: {particles: 2000, dt: auto, seed: 1}
  minimize: {}
