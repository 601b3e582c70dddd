"""Two 1D solvers that share no code with noisyagg, to check the solutions that serve as the truth.

Both take a direct sum for the force, and know the built-in kernels and a quadratic well.

- `solve` is for smooth models. It takes central fluxes between cells and SciPy's LSODA, and two
  grids give a Richardson extrapolation.
- `solve_crowded` knows the mobilities and pressures of `crowding`, with or without noise. It takes
  minmod slopes, the local Lax–Friedrichs flux and SciPy's BDF.
"""

import numpy as np
from scipy.integrate import solve_ivp
from scipy.sparse import csc_array

from validation import crowding
from validation.cells import CellMeans
from validation.models import Settings

# The tolerance of the steps of `solve_crowded`, whose error in space is mostly far larger.
TOLERANCE = 1e-4

_KERNELS = {
    "hk": lambda r, k: np.minimum(r, k["c"]) ** 2 / 2,
    "gaussian": lambda r, k: k["strength"] * np.exp(-((r / k["length"]) ** 2) / 2),
    "laplace": lambda r, k: k["strength"] * np.exp(-r / k["length"]),
    "morse": lambda r, k: np.exp(-r) - k["G"] * k["L"] * np.exp(-r / k["L"]),
    "quadratic": lambda r, k: k["strength"] * r**2 / 2,
    "cosine": lambda r, k: (
        -sum(a * np.cos(np.pi * m * r) for m, a in enumerate(k["coefficients"], 1))
    ),
}
# Each mobility, from the parameters, the position, the total density and the mean field.
_MOBILITIES = {
    None: lambda p, x, rho, crowd: 1.0,
    "2*A": lambda p, x, rho, crowd: 2 * p["A"],
    "1 + A*cos(pi*x)": lambda p, x, rho, crowd: 1 + p["A"] * np.cos(np.pi * x),
    "1/(1 + 5*A*crowd)": lambda p, x, rho, crowd: 1 / (1 + 5 * p["A"] * crowd),
    "1 - rho/K": lambda p, x, rho, crowd: 1 - rho / p["K"],
    "1 - (rho/K)^2": lambda p, x, rho, crowd: 1 - (rho / p["K"]) ** 2,
}
# ∂U/∂ρₛ for each internal energy U, from the parameters and the density (species, x).
_PRESSURES = {
    None: lambda p, rho: 0 * rho,
    "P*rho^2": lambda p, rho: 2 * p["P"] * rho.sum(0, keepdims=True),
    "P*rho^3": lambda p, rho: 3 * p["P"] * rho.sum(0, keepdims=True) ** 2,
    "P*(rho^2 + a^2 + b^2)": lambda p, rho: 2 * p["P"] * (rho.sum(0) + rho),
}


def _species(settings: Settings) -> dict[str, Settings]:
    shared = {"mass": 1.0, "initial": settings["initial"]}
    return {name: shared | own for name, own in settings.get("species", {"": {}}).items()}


def _wells(settings: Settings) -> list[Settings]:
    external = settings["potential"]["external"] or []
    return external if isinstance(external, list) else [external]


def _knows_the_potentials(settings: Settings) -> bool:
    return (
        settings["dimension"] == 1
        and all(term["type"] in _KERNELS for term in settings["potential"]["interaction"])
        and all(well["type"] == "quadratic" for well in _wells(settings))
    )


def can_solve(settings: Settings) -> bool:
    """Whether `solve` knows the model."""
    noise = settings["noise"]
    return (
        _knows_the_potentials(settings)
        and noise["sigma"] >= 0.06
        and not ("shape" in noise or "internal" in settings["potential"])
        and not settings.keys() & {"drift", "mobility"}
        and all(
            s["initial"]["type"] in ("gaussian", "mixture") for s in _species(settings).values()
        )
    )


def can_solve_crowded(settings: Settings) -> bool:
    """Whether `solve_crowded` knows a model of `crowding`, and it has no point masses."""
    saturates = settings.get("mobility") in crowding.SATURATIONS
    return (
        _knows_the_potentials(settings)
        and settings.get("drift", ["B"]) == ["B"]
        and bool(saturates or settings["noise"]["sigma"] or "internal" in settings["potential"])
    )


class _Cells:
    """A model on equal cells. Its `faces` are those that mass can cross.

    Attributes:
        force: The matrix from the densities of all species to the slope of Θ∗ρ on the faces.
        well: The slope of the external potential on the faces.
        start: The initial density (species, x).
    """

    def __init__(self, settings: Settings, count: int) -> None:
        (low, high), species = settings["grid"]["bounds"], _species(settings)
        self.ring, self.length = settings["grid"]["boundary"] == "periodic", high - low
        self.edges, self.h = np.linspace(low, high, count + 1, retstep=True)
        self.x, self.faces = self.edges[:-1] + self.h / 2, self.edges[1 : count + self.ring]
        terms = settings["potential"]["interaction"]
        self.force = np.block([[self._pull(terms, s, q) for q in species] for s in species])
        self.well = 2 * sum(well["gamma"] for well in _wells(settings)) * self.faces
        self.start = np.array([s["mass"] * self._start(s["initial"]) for s in species.values()])

    def distances(self, points: np.ndarray) -> np.ndarray:
        """From each face to each of the points."""
        r = np.abs(self.faces[:, None] - points)
        return np.minimum(r, self.length - r) if self.ring else r

    def _pull(self, terms: list[Settings], target: str, source: str) -> np.ndarray:
        r, pair = self.distances(self.edges), (target, source)
        acting = [k for k in terms if (k.get("target", target), k.get("source", source)) == pair]
        return -np.diff(sum((_KERNELS[k["type"]](r, k) for k in acting), 0 * r), axis=1)

    def _start(self, initial: Settings) -> np.ndarray:
        if initial["type"] == "uniform":
            ((low, high),) = initial["bounds"]
            return np.diff(self.edges.clip(low, high)) / (self.h * (high - low))
        total, images = 0, self.x + self.length * np.arange(-self.ring, self.ring + 1)[:, None]
        for part in initial.get("components", [initial | {"weight": 1}]):
            bump = np.exp(-(((images - part["center"]) / part["std"]) ** 2) / 2).sum(axis=0)
            total = total + part["weight"] * bump / bump.sum()
        return total / (total.sum() * self.h)


def _solve(settings: Settings, count: int, times: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    cells = _Cells(settings, count)
    left, right = (np.roll(np.eye(count), -n, axis=0)[: len(cells.faces)] for n in (0, 1))
    each, force = np.eye(len(cells.start)), cells.force
    mean, slope = np.kron(each, (left + right) / 2), np.kron(each, (right - left) / cells.h)
    well, diffusion = np.tile(cells.well, len(each)), settings["noise"]["sigma"] ** 2 / 2 * slope

    def rate(time: float, rho: np.ndarray) -> np.ndarray:
        return -slope.T @ ((mean @ rho) * (force @ rho + well) + diffusion @ rho)

    def jacobian(time: float, rho: np.ndarray) -> np.ndarray:
        carried = mean * (force @ rho + well)[:, None] + (mean @ rho)[:, None] * force
        return -slope.T @ (carried + diffusion)

    options = {"jac": jacobian, "rtol": 1e-8, "atol": 1e-9}
    found = solve_ivp(rate, (0, times[-1]), cells.start.ravel(), "LSODA", times, **options)
    return cells.x, found.y.T.reshape(len(times), *cells.start.shape)


def solve(
    settings: Settings, times: np.ndarray, cells: int = 160
) -> tuple[np.ndarray, np.ndarray, float]:
    """The points, the density (time, species, x), and the relative size of the extrapolation."""
    x, coarse = _solve(settings, cells, times)
    fine = _solve(settings, 3 * cells, times)[1][..., 1::3]
    correction = (fine - coarse) / 8
    return x, fine + correction, float((np.abs(correction).max(-1) / fine.max(-1)).max())


def solve_crowded(settings: Settings, times: np.ndarray, count: int) -> CellMeans:
    """The density (time, species, x) on `count` cells, a multiple of 5. A free box has walls."""
    cells, p = _Cells(settings, count), settings["parameters"]
    mobility = _MOBILITIES[settings.get("mobility")]
    pressure = _PRESSURES[settings["potential"].get("internal", {}).get("formula")]
    diffusion, h, x = settings["noise"]["sigma"] ** 2 / 2, cells.h, cells.faces
    field = settings.get("mean_fields", {}).get("crowd")
    weights = h * _KERNELS["gaussian"](cells.distances(cells.x), field) if field else None
    # Each face's two cells on either side. Beyond a wall the last cell is repeated.
    stencil = np.arange(len(x)) + np.arange(-1, 3)[:, None]
    stencil = stencil % count if cells.ring else stencil.clip(0, count - 1)
    # |d(ρm)/dρ| is at most q for m = 1 − (ρ/K)^q, and m if that has no local density.
    steepest = crowding.SATURATIONS.get(settings.get("mobility"))

    def rate(time: float, state: np.ndarray) -> np.ndarray:
        rho = state.reshape(cells.start.shape)
        crowd = weights @ rho.sum(0) if field else None
        far_left, left, right, far_right = rho[:, stencil].swapaxes(0, 1)
        jump, mean = right - left, (left + right) / 2
        behind, ahead = (
            near.clip(np.minimum(jump, 0), np.maximum(jump, 0)) / 2
            for near in (left - far_left, far_right - right)
        )
        left, right = left + behind, right - ahead
        m_left, m_right, m = (mobility(p, x, side.sum(0), crowd) for side in (left, right, mean))
        velocity = p.get("B", 0) - cells.well - (cells.force @ state).reshape(jump.shape)
        viscosity = (steepest or m) * np.abs(velocity).max(0)
        pushing = pressure(p, rho)
        pushing = (pushing[:, stencil[1]] - pushing[:, stencil[2]]) / h
        flux = (velocity * (left * m_left + right * m_right) - viscosity * (right - left)) / 2
        flux += np.where(pushing > 0, left, right) * m * pushing - diffusion * jump / h
        inflow = np.zeros_like(rho)
        inflow[:, stencil[1]] -= flux
        inflow[:, stencil[2]] += flux
        return inflow.ravel() / h

    # The stiff part of the Jacobian is local, and BDF needs no more of it. Cells that are five
    # apart share no flux, so one difference quotient serves them all.
    size = cells.start.size
    near = sum(np.roll(np.eye(count), shift, axis=0) for shift in range(-2, 3))
    rows, columns = np.tile(near, (len(cells.start),) * 2).nonzero()
    group = np.arange(size) % 5 + 5 * (np.arange(size) // count)
    nudges = 1e-7 * (group == np.unique(group)[:, None])

    def jacobian(time: float, state: np.ndarray) -> csc_array:
        slopes = (np.array([rate(time, state + n) for n in nudges]) - rate(time, state)) / 1e-7
        return csc_array((slopes[group[columns], rows], (rows, columns)), (size, size))

    options = {"jac": jacobian, "rtol": TOLERANCE, "atol": TOLERANCE}
    found = solve_ivp(rate, (0, times[-1]), cells.start.ravel(), "BDF", times, **options)
    return CellMeans(found.y.T.reshape(len(times), *cells.start.shape), [cells.x])
