"""The sizes up to which the solvers form matrices and factorise them, instead of iterating.

A size is the number of unknowns: the points of the grid times the species that move. A dense
factorisation costs size³ but cannot fail to converge, so each limit lies about where it becomes
slower than the iteration that takes its place.
"""

# A stage of RODAS, by LU instead of GMRES. One factorisation serves all six stages of a step.
IMPLICIT_STEP = 640
# A stage of RODAS by NumPy's inverse, which costs four factorisations. A few hundred of those still
# take less time than the import of SciPy's LAPACK, which a short run is thereby spared.
IMPLICIT_INVERSE = 150
# The sparse LU that preconditions RODAS's GMRES. Beyond this its fill-in costs more time and memory
# than implicit steps save.
SPARSE_IMPLICIT_STEP = 300_000

# Newton steps and eigenvalues of a state without an energy. The limit is low because continuation
# needs a new matrix at every iterate, and has good first guesses for the iterative solvers.
NEWTON_STEP = 400

# The lowest eigenvalues of the Hessian. The symmetric solver computes only those that are wanted.
HESSIAN = 600
# The Hessian along a branch. There only eigenvalues near zero must be accurate and the last point's
# modes are a good guess, so Davidson's method wins much sooner.
HESSIAN_NEAR_ZERO = 160

# The spectrum of the linearised PDE, by the dimension of space. In 1D the QR algorithm is used for
# as long as it takes seconds, since it also gives the many modes that a free box makes us discard.
SPECTRUM = {1: 2048, 2: 600, 3: 600}

# Any eigenvalue problem on which Davidson's method has not converged. This size takes seconds.
EIGENVALUE_FALLBACK = 2048

# The cells in the tails of a 3D state that a sparse LU recomputes. Fill-in grows fastest in 3D.
SPARSE_TAILS_3D = 40_000
