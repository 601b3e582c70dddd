# The strip of the gallery in the README, which `make docs` draws.
columns: 4
panels:
  - {kind: spacetime, results: results/chase/pde.h5, title: Hunters and prey}
  - {kind: map, results: results/cell-sorting/pde.h5, title: Cell sorting}
  - {kind: isosurface, results: results/hk3d/pde.h5, title: A cluster in 3D}
  - {kind: diagram, results: results/hk-transition/bifurcation.h5, title: A phase transition}
