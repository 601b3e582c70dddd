# The 2D HK model: the surface of density 5 in (x, y, t), and cross-sections.
columns: 3
height: 3
panels:
  - {kind: isosurface, results: results/hk2d/sde.h5, level: 5, xlim: [-0.25, 0.25], ylim: [-0.25, 0.25]}
  - {kind: isosurface, results: results/hk2d/pde.h5, level: 5, xlim: [-0.25, 0.25], ylim: [-0.25, 0.25]}
  - kind: profiles
    results: [results/hk2d/pde.h5, results/hk2d/sde.h5, results/hk2d/minimizer.h5]
    times: [0, 50]
    xlim: [-0.4, 0.4]
    ylim: [0, 180]
