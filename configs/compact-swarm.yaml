# A swarm with a sharp edge: attraction against pressure, and no noise
potential:
  interaction: {type: laplace, strength: -0.5}
  internal: {formula: "rho^2/4"}      # porous-medium diffusion, which vanishes with the density
noise: {sigma: 0}
grid: {bounds: [-5, 5], boundary: free}
initial:                              # two groups, which merge
  type: mixture
  components:
    - {type: uniform, bounds: [-3.25, -1.25], weight: 1}
    - {type: uniform, bounds: [1.25, 3.25], weight: 1}
time: {end: 300, save_every: 2}       # it ends as 0.2107 (cos x + 0.7071) on |x| < 3π/4
solver: {pde: {}, minimize: {}}
