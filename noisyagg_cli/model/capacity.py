"""The carrying capacities of a model: the upper bounds on its densities that the equation keeps.

Where a mobility or a whole drift vanishes at Σ_q w_q ρ_q = level, no flux can raise that sum past
the level. Candidates are the roots of the parts of those formulas. Each is then tested on the whole
formula, in which every part without a density, such as a mean field or a pulse in time, is replaced
by a random number. So nothing depends on where or when the formula is sampled.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import lru_cache, reduce

import numpy as np

from noisyagg_cli.arrays import Array
from noisyagg_cli.formulas import derivatives
from noisyagg_cli.formulas.roots import lowest_root
from noisyagg_cli.formulas.tree import ZERO, Formula, Node, Values, combine, number, variable
from noisyagg_cli.model.fields import ROUND_OFF, Coordinates, Field, FieldSum
from noisyagg_cli.model.formula_fields import FormulaField
from noisyagg_cli.model.model import Model
from noisyagg_cli.model.variables import POSITION, TOTAL_DENSITY, TYPICAL, LazyValues

# The densities among which a root is sought. They cover any choice of units.
_DENSITIES = 2.0 ** np.arange(-150, 150, 0.5)
# A level that varies is sought within these multiples of its value at one point.
_MULTIPLES = 2.0 ** np.arange(-20, 21)
# Shares of the level: clearly below it, barely below it, and above it by round-off.
_BELOW, _NEAR, _PAST = 1 - 1e-3, 1 - 1e-12, 1 + 2e-15
# At its root a formula is under this share of its size at `_BELOW`. Rounding leaves 1e-11 to 1e-9.
_VANISHING = 1e-7


@dataclass(frozen=True)
class Capacity:
    """The bound Σ_q weights[q] ρ_q ≤ level(x), which holds for all time if it does at the start.

    There is a weight for each species, frozen or not. The least positive one is 1.
    """

    weights: tuple[float, ...]
    level: Field


@dataclass(frozen=True)
class _Root(Field):
    """The lowest root in ρ of a formula in ρ and the position, which is near `typical`."""

    field: FormulaField
    typical: float

    def value(self, x: Coordinates, state: Values = TYPICAL) -> Array:
        samples = self.typical * _MULTIPLES.reshape(-1, *[1] * np.broadcast(*x).ndim)
        return lowest_root(lambda rho: self.field.value(x, {TOTAL_DENSITY: rho}), samples)

    def gradient(self, x: Coordinates, state: Values = TYPICAL) -> list[Array]:
        at_root = LazyValues(lambda name: self.value(x) if name == TOTAL_DENSITY else 0.0)
        rate = self.field.partials(x, at_root)[TOTAL_DENSITY]
        return [-slope / rate for slope in self.field.gradient(x, at_root)]


def capacities(model: Model) -> tuple[Capacity, ...]:
    """The bounds that the model's equation keeps, without those that follow from another."""
    factors = (f for terms in model.local_terms for f in (terms.mobility, *terms.drift) if f)
    crowded = tuple(f for f in factors if not f.variables.isdisjoint(model.densities))
    return _search(model, crowded) if crowded else ()


@lru_cache(maxsize=16)
def _search(model: Model, factors: tuple[Field, ...]) -> tuple[Capacity, ...]:
    found: dict[Capacity, Array] = {}
    for part in dict.fromkeys(part for field in factors for part in _parts(model, field)):
        if not (bound := _root_of(model, part)):
            continue
        # Each species' share of the capacity, for each unit of its density.
        load = np.outer(bound.weights, 1 / bound.level.value(model.box.samples))
        is_implied = any((load <= (1 + ROUND_OFF) * other).all() for other in found.values())
        is_finite = load.any(axis=0).all()
        if is_finite and not is_implied and _is_kept(model, bound, part, factors):
            found = {c: other for c, other in found.items() if (other > load).any()} | {bound: load}
    return tuple(found)


def _formula(field: Field) -> Formula:
    """The formula of a mobility, or of one component of a sum of drifts."""
    if isinstance(field, FieldSum):
        trees = (_formula(term).tree for term in field.terms)
        return Formula(reduce(lambda a, b: combine("+", a, b), trees, ZERO))
    assert isinstance(field, FormulaField)
    return field.formula


def _generic(model: Model, formula: Formula, kept: Sequence[Node] = ()) -> Formula:
    """The formula with a new variable for each part that has no density, unless that is `kept`."""

    def visit(node: Node, children: list[Node]) -> Node:
        if not (names := Formula(node).variables) or node in kept:
            return node
        if names.isdisjoint(model.densities):
            return variable(repr(node))
        return Node(node.operation, tuple(children), node.leaf)

    return Formula(formula.traverse(visit))


def _parts(model: Model, field: Field) -> Iterator[Formula]:
    """The formulas whose roots may be those of a field. Its derivative finds a double root."""
    formula = _formula(field)
    slope = derivatives.partial(formula, *model.densities)
    for part in (*map(Formula, formula.nodes), *derivatives.switches(formula), slope):
        if others := part.variables - set(model.densities):
            yield _generic(model, part)
        if others <= POSITION:
            yield part


def _root_of(model: Model, part: Formula) -> Capacity | None:
    """The plane through the roots that a formula has in each density alone."""
    if part.variables.isdisjoint(model.densities):
        return None

    def alone(species: int) -> FormulaField:
        rho = variable(TOTAL_DENSITY)
        trees = {
            name: rho if species in summed else ZERO for name, summed in model.densities.items()
        }
        return FormulaField(part.substituted(trees))

    def root(field: FormulaField) -> float:
        point = [axis.ravel()[:1] for axis in model.box.samples]
        others = {name: TYPICAL[name] for name in field.variables}
        return float(
            lowest_root(lambda rho: field.value(point, others | {TOTAL_DENSITY: rho}), _DENSITIES)
        )

    roots = np.array([root(alone(q)) for q in range(len(model.species))])
    if np.isinf(roots[list(model.moving)]).all():
        return None
    top = float(roots[np.isfinite(roots)].max())
    field = alone(roots.tolist().index(top))
    level = _Root(field, top) if field.uses_position else FormulaField(Formula(number(top)))
    return Capacity(tuple((top / roots).tolist()), level)


def _is_kept(model: Model, bound: Capacity, part: Formula, factors: Sequence[Field]) -> bool:
    """Whether the sum obeys a maximum principle at a bound, which is a root of `part`."""
    rng, x, weights = np.random.default_rng(0), model.box.samples, np.array(bound.weights)
    level = bound.level.value(x)

    def state(share: Array | float, split: Array) -> LazyValues:
        return LazyValues(
            lambda name: (
                share * split[list(model.densities[name])].sum(axis=0)
                if name in model.densities
                else generic[name]
            )
        )

    def random_split() -> Array:
        parts = rng.uniform(0.01, 1, (len(weights), *level.shape))
        return parts * level / np.tensordot(weights, parts, 1)

    def vanishes(field: Field | None) -> bool:
        if field is None:
            return False
        whole = FormulaField(_generic(model, _formula(field), part.nodes))
        below, near, past = (abs(whole.value(x, state(s, split))) for s in (_BELOW, _NEAR, _PAST))
        # Past its root a formula may have no value, which counts as 0. A pole is no root.
        return not ((past > _VANISHING * below) | (near > 1e3 * below)).any()

    # Numbers of either sign and of sizes up to 1e8, so that each side of any comparison occurs.
    generic = LazyValues(lambda _: np.sinh(rng.uniform(-20, 20, level.shape) ** 3 / 400))
    split, noises, pressures = random_split(), set(), []
    for s, terms, noise in zip(model.moving, model.local_terms, model.noises, strict=True):
        if not weights[s]:
            continue
        if not vanishes(terms.mobility):
            has_kernel = any(model.kernels(s, q) for q in range(len(weights)))
            if has_kernel or terms.external or not all(map(vanishes, terms.drift)):
                return False
            pressures.append(terms.pressure)
        if noise.sigma and noise.shape:
            return False
        noises.add(noise.sigma)
    # Diffusion alone would keep any level, which is no capacity.
    if len(noises) > 1 or not any(map(vanishes, factors)):
        return False
    if bound.level.uses_position or weights[list(model.frozen)].any():
        return noises == {0} and not any(pressures)
    shares = rng.uniform(0, 1, level.shape)
    values = [p.value(x, state(shares, random_split())) for p in pressures if p for _ in range(2)]
    return all(np.allclose(v, values[0], 1e-9, 1e-9 * np.ptp(values[0])) for v in values)
