# The three regimes of the Morse model, with noise.
columns: 3
height: 2.5
panels:
  - {kind: spacetime, results: results/morse-spreading/pde.h5, title: 'spreading, $G = 0.5$, $L = 0.5$', xlim: [-14, 14], vmax: 0.3}
  - {kind: spacetime, results: results/morse-steady/pde.h5, title: 'steady, $G = 0.4$, $L = 4$', xlim: [-4, 4], ylim: [0, 200]}
  - {kind: spacetime, results: results/morse-blowup/pde.h5, title: 'blow-up, $G = 2$, $L = 0.5$', xlim: [-12, 12], vmax: 0.4}
  - {kind: profiles, results: results/morse-spreading/pde.h5, times: [0, 10, 70, 200], xlim: [-14, 14]}
  - {kind: profiles, results: results/morse-steady/pde.h5, times: [0, 2, 10, 200], xlim: [-4, 4]}
  - {kind: profiles, results: results/morse-blowup/pde.h5, times: [0, 10, 70, 200], xlim: [-12, 12]}
