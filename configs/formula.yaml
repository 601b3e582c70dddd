# Your own formulas: attraction of finite range around a soft core, in a wavy landscape
dimension: 1
potential:
  interaction:              # a list of terms is summed
    - type: expression
      formula: "-a * max(0, 1 - r/R)^2"
      parameters: {a: 0.3, R: 1.5}      # reach them as potential.interaction.0.parameters.a
    - {type: gaussian, strength: 0.2, length: 0.2}
  external:
    type: expression
    formula: "h * cos(3*x)"
    parameters: {h: 0.005}
noise: {sigma: 0.18}
grid: {bounds: [-pi, pi], points: 256, boundary: periodic}
initial: {type: expression, formula: "1 + 0.5*sin(x) + 0.2*cos(2*x)"}
time: {end: 200, save_every: 1}
solver:
  pde: {}
  minimize: {}
  stability: {eigenvalues: 6}
