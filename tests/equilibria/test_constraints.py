"""The projection on the admissible densities, against a general optimizer."""

import numpy as np
import pytest
from helpers import gridded_of
from pytest import approx
from scipy import optimize

from noisyagg_cli.solvers.equilibria.constraints import Constraints

QUIET, NOISY = {"noise": {"sigma": 0}}, {"noise": {"sigma": 0.8}}


@pytest.mark.parametrize(
    "model",
    [
        {"species": {"a": QUIET, "b": NOISY}},
        {"species": {"a": QUIET, "b": QUIET}, "mobility": "1.2 + 0.2*x - a - 2*b"},
        {"species": {"a": QUIET | {"mobility": "0.4 - a"}, "b": QUIET | {"mobility": "0.3 - b"}}},
    ],
)
def test_the_projection_minimizes_its_objective(model):
    gridded = gridded_of(points=8, boundary="no-flux", mass=0.5, **model)
    rng, x = np.random.default_rng(1), np.tile(gridded.grid.axes[0], 2)
    y, metric = rng.normal(size=(2, 8)), rng.uniform(0.5, 2, (2, 8))
    constraints = Constraints.of(gridded).holding(x[None], gridded.uniform_density)

    def objective(flat):
        rho = flat.reshape(2, 8)
        entropy = gridded.temperature * rho * (np.log(rho + 1e-300) - 1)
        return (metric * rho**2 / 2 - y * rho + entropy).sum()

    conditions = [optimize.LinearConstraint(constraints.rows, *[constraints.targets] * 2)]
    for weights, room in constraints.bounds:
        conditions.append(optimize.LinearConstraint(np.kron(weights.T, np.eye(8)), ub=room))
    start, options = gridded.uniform_density.ravel(), {"ftol": 1e-14, "maxiter": 500}
    best = optimize.minimize(
        objective, start, bounds=[(0, None)] * 16, constraints=conditions, options=options
    )
    density = constraints.project(y, metric).density
    assert density.ravel() == approx(best.x, abs=2e-4)
    assert gridded.grid.totals(density) == approx(gridded.mass, rel=1e-14)
    assert (density == 0).any()
    for bound in constraints.bounds:
        assert bound.is_full(density).any()
        assert ((bound.weights * density).sum(axis=0) <= bound.level * (1 + 1e-15)).all()
