# The 1D HK model: particles, the mean-field density, and the minimizer.
# Paths are relative to the working folder. docs/plotting.md lists every key.
columns: 3
panels:
  - {kind: spacetime, results: results/hk1d/sde.h5, xlim: [-0.5, 0.5], ylim: [0, 50], vmax: 12}
  - {kind: spacetime, results: results/hk1d/pde.h5, xlim: [-0.5, 0.5], ylim: [0, 50], vmax: 12}
  - kind: profiles
    results: [results/hk1d/pde.h5, results/hk1d/sde.h5, results/hk1d/minimizer.h5]
    times: [0, 50]
    xlim: [-0.4, 0.4]
    ylim: [0, 16]
