"""Other ways to write a config in the same variables. Each returns a changed copy."""

import copy
from collections.abc import Iterator

from validation.models import Settings

# The keys of a kernel that say whom it acts on, and not what it is.
_ROLES = ("images", "between", "target", "source")


def starts(settings: Settings) -> Iterator[Settings]:
    """The `initial` sections of the top level and of the species."""
    places = (settings, *settings.get("species", {}).values())
    return (place["initial"] for place in places if "initial" in place)


def kernel_formula(kernel: Settings, dimension: int) -> Settings:
    """A kernel as an `expression`. A cosine must have the period 2."""
    match kernel:
        case {"type": "hk", "c": c}:
            text = f"min(r, {c})^2/2"
        case {"type": "gaussian", "strength": strength, "length": length}:
            text = f"{strength}*exp(-(r/{length})^2/2)"
        case {"type": "laplace", "strength": strength, "length": length}:
            text = f"{strength}*exp(-r/{length})"
        case {"type": "morse", "G": g, "L": length}:
            text = f"exp(-r) - {g}*{length}*exp(-r/{length})"
        case {"type": "quadratic", "strength": strength}:
            text = f"{strength}*r^2/2"
        case {"type": "cosine", "coefficients": coefficients}:
            waves = enumerate(coefficients, 1)
            text = "".join(f"-({a})*cos({m}*pi*{x})" for m, a in waves for x in "xy"[:dimension])
        case _:
            return kernel
    return {"type": "expression", "formula": text} | {k: kernel[k] for k in _ROLES if k in kernel}


def written_out(external: Settings, dimension: int) -> str:
    """The formula of an external potential, in x and y."""
    if external["type"] == "quadratic":
        return f"{external['gamma']}*({' + '.join(f'{x}^2' for x in 'xy'[:dimension])})"
    return external["formula"]


def _gaussians_formula(start: Settings, grid: Settings) -> str:
    """A Gaussian or a mixture of them, wrapped around a torus or cut off at the box."""
    (low, high), terms = grid["bounds"], []
    for part in start.get("components", [start]):
        factors = [str(part.get("weight", 1))]
        for x, centre, std in zip("xy", part["center"], part["std"], strict=False):
            if grid["boundary"] == "periodic":
                images = (centre + n * (high - low) for n in (-1, 0, 1))
                bumps, mass = [f"exp(-(({x} - {c:.6g})/{std})^2/2)" for c in images], "2"
            else:
                bumps = [f"exp(-(({x} - {centre})/{std})^2/2)"]
                mass = " + ".join(f"erf({abs(e - centre):.6g}/{std}/sqrt(2))" for e in (low, high))
            factors.append(f"({' + '.join(bumps)})/({std}*({mass}))")
        terms.append("*".join(factors))
    return " + ".join(terms)


def as_formulas(settings: Settings) -> Settings:
    """Every built-in kernel, potential and start is replaced by its formula."""
    new, dimension = copy.deepcopy(settings), settings["dimension"]
    potential = new["potential"]
    potential["interaction"] = [kernel_formula(k, dimension) for k in potential["interaction"]]
    potential["external"] = [
        {"type": "expression", "formula": written_out(term, dimension)}
        for term in potential["external"]
    ]
    for start in starts(new):
        if start["type"] in ("gaussian", "mixture"):
            text = _gaussians_formula(start, new["grid"])
        elif "bounds" in start:
            sides = zip("xy", start["bounds"], strict=False)
            text = "*".join(f"({low} < {x} < {high})" for x, (low, high) in sides)
        else:
            continue
        start.clear()
        start |= {"type": "expression", "formula": text}
    return new


def as_drift(settings: Settings, gradients: dict[str, list[str]]) -> Settings:
    """The external potentials become drifts, and so do the kernels that act on all species.

    Such a kernel Θ becomes the mean field V = Θ∗ρ, with the drift −∇V. `gradients` holds the
    partial derivatives of each external formula.
    """
    new, axes = copy.deepcopy(settings), "xy"[: settings["dimension"]]
    potential, slopes, kept = new["potential"], [], []
    for term in potential["external"]:
        quadratic = term["type"] == "quadratic"
        slopes.append(
            [f"2*{term['gamma']}*{x}" for x in axes] if quadratic else gradients[term["formula"]]
        )
    for number, kernel in enumerate(potential["interaction"]):
        if kernel.keys() & {"between", "target"}:
            kept.append(kernel)
        else:
            new.setdefault("mean_fields", {})[f"V{number}"] = kernel
            slopes.append([f"V{number}_{x}" for x in axes])
    potential |= {"interaction": kept, "external": []}
    drift = new.get("drift", ["0"] * len(axes))
    new["drift"] = [b + "".join(f" - ({s[i]})" for s in slopes) for i, b in enumerate(drift)]
    return new


def with_species_reversed(settings: Settings) -> Settings:
    """The species, and the terms of the interaction, are listed in the opposite order."""
    new = copy.deepcopy(settings)
    new["potential"]["interaction"].reverse()
    if "species" in new:
        new["species"] = dict(reversed(new["species"].items()))
    return new


def with_box_moved(settings: Settings, distance: float) -> Settings:
    """A torus is cut at another place. Any other box is part of the model, and stays."""
    grid = settings["grid"]
    if grid["boundary"] != "periodic":
        return settings
    return settings | {"grid": grid | {"bounds": [end + distance for end in grid["bounds"]]}}


def with_solver(settings: Settings, key: str, **values: object) -> Settings:
    """Keys of one section of `solver` are replaced."""
    solver = settings.get("solver", {})
    return settings | {"solver": solver | {key: solver.get(key, {}) | values}}


def with_start(settings: Settings, each: Settings | dict[str, Settings]) -> Settings:
    """`each` is the `initial` section of all species, or one for each by name."""
    new = copy.deepcopy(settings)
    if "type" in each:
        new["initial"] = each
    for name, species in new.get("species", {}).items():
        species["initial"] = each if "type" in each else each[name]
    return new
