# Keller-Segel chemotaxis in 2D, just below the critical strength 4D = 2 sigma^2
dimension: 2
potential:
  # The second moment grows at the rate 4D - strength. With strength 4 the density
  # blows up, and the run stops with a message.
  interaction: {type: log, strength: 1.6}
noise: {sigma: 1}
grid: {bounds: [-7, 7], points: 192, boundary: free}
initial: {type: gaussian, center: 0, std: 0.6}
time: {end: 1, save_every: 0.05}
solver:
  pde: {}
