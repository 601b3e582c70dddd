# Cell sorting: the stickier of two kinds of cell gathers inside the other
dimension: 2
parameters: {reach: 0.45}             # how far a cell's protrusions extend
species:
  sticky: {initial: {type: expression, formula: "exp(-(r/1.3)^4) * (1 + 0.4*cos(5*x)*cos(4*y))"}}
  loose: {initial: {type: expression, formula: "exp(-(r/1.3)^4) * (1 - 0.4*cos(5*x)*cos(4*y))"}}
potential:
  interaction:                        # adhesion: that between the kinds is of middle strength
    - {type: gaussian, strength: -4, length: reach, between: [sticky, sticky]}
    - {type: gaussian, strength: -2.4, length: reach, between: [sticky, loose]}
    - {type: gaussian, strength: -1.7, length: reach, between: [loose, loose]}
  internal: {formula: "0.8*rho^2"}    # cells of both kinds compete for the same room
noise: {sigma: 0.5}
grid: {bounds: [-2.5, 2.5], points: 96, boundary: periodic}
time: {end: 6, save_every: 0.2}
solver:
  pde: {tolerance: 1e-4}
  minimize: {}
