"""How a config depends on the parameter of a continuation, read from the trees of its formulas.

Each number or formula that the parameter reaches, directly or through other parameters, becomes a
formula in it. Interval bisection of those finds their narrow features, however narrow.
"""

from collections.abc import Iterator, Mapping
from functools import cached_property, reduce
from typing import NamedTuple

import numpy as np

from noisyagg_cli.arrays import Array
from noisyagg_cli.config.document import Key, dotted, value_at
from noisyagg_cli.config.loader import Config, split_key
from noisyagg_cli.discretisation.gridded import GriddedModel
from noisyagg_cli.formulas.bisection import breakpoints, is_bracket, partition
from noisyagg_cli.formulas.derivatives import partial
from noisyagg_cli.formulas.parser import parse_formula
from noisyagg_cli.formulas.tree import Formula, Node, number, variable
from noisyagg_cli.model.box import AXIS_NAMES
from noisyagg_cli.model.variables import POSITION, TIME, TOTAL_DENSITY, slope_name

# The parameter as a share of its range, under a name that no config can define.
_SHARE = "share of the range"
# The settings whose text is a formula in more than parameters.
_FORMULA_KEYS = {"formula", "shape", "drift", "mobility", "weight"}
# `breakpoints` bounds a formula over at most this many other variables.
_MAX_OTHERS = 3
# Densities and mean fields are taken to lie between these multiples of their size at the start.
_STATE_RANGE = (1e-3, 10.0)
# Each sample costs a model, so at most about this many lie within features.
_MAX_SAMPLES = 24
# The change across a bracket is compared with that over this many of its widths on either side.
_WIDTHS_BESIDE = 100
# A relative change below this is no jump.
_ROUND_OFF = 1e-13
# Zeros of a coefficient that are closer than this share of the range are one.
_DISTINCT_POLES = 1e-9
# A dip is cut into this many cells, so that it is stretched to about one step.
_PARTS_OF_A_DIP = 4


class ParameterFeatures(NamedTuple):
    """The narrow features of a model along its parameter, in shares of the range.

    `cells` has rows (low, high), within each of which some formula is proved to hide no feature.
    A formula is discontinuous at the `jumps`, and only its slope is at the `kinks`. The formulas
    at the keys `unbounded` have more features than bisection could follow.
    """

    cells: Array
    jumps: list[float]
    kinks: list[float]
    unbounded: list[str]

    @property
    def samples(self) -> list[float]:
        """Shares at which the model shows every term it has.

        They are the ends, one share that is not round, and the centres of cells within features.
        """
        centres = np.sort(self.cells.mean(axis=1))
        return [0.0, 1.0, 0.382, *centres[:: 1 + len(centres) // _MAX_SAMPLES].tolist()]


class ParameterDependence:
    """The settings of a config as functions of the number at `key`, which runs between `ends`."""

    def __init__(self, config: Config, key: str, ends: list[float]) -> None:
        self._config, self._path = config, split_key(key)
        self._written, self._resolved = config.plain(), config.settings.plain()
        low, high = ends
        offset = Node("*", (number(high - low), variable(_SHARE)))
        self._parameter = Node("+", (number(low), offset))
        self._numbers: dict[Key, Node] = {}

    @property
    def changes_grid(self) -> bool:
        """Whether the parameter reaches the box, its points or its dimension."""
        return any(self._formulas_under(("grid",))) or any(self._formulas_under(("dimension",)))

    @cached_property
    def formulas(self) -> dict[Key, Formula]:
        """The model's numbers and formulas that depend on the parameter, by their keys."""
        return dict(pair for path in self._model_paths() for pair in self._formulas_under(path))

    def features(self, gridded: GriddedModel) -> ParameterFeatures:
        """The features of all `formulas`. `gridded` gives the ranges of their other variables."""
        cells, jumps, kinks, unbounded = [np.empty((0, 2))], [], [], []
        for path, formula in self.formulas.items():
            ranges = [(name, _range_of(name, path, gridded)) for name in _other_variables(formula)]
            fixed = {name: number(sum(ends) / 2) for name, ends in ranges[_MAX_OTHERS:]}
            reduced, others = formula.folded(fixed), dict(ranges[:_MAX_OTHERS])
            breaks = breakpoints(reduced, _SHARE, 1, others)
            if not breaks.complete:
                unbounded.append(dotted(path))
                continue
            resolved, brackets = _cells_and_brackets(breaks.values)
            cells += [resolved, *map(_dips, _parts_in_the_parameter(formula))]
            continuous = _is_continuous(reduced, brackets, others)
            jumps += brackets[~continuous].mean(axis=1).tolist()
            kinks += brackets[continuous].mean(axis=1).tolist()
        return ParameterFeatures(np.concatenate(cells), sorted(jumps), sorted(kinks), unbounded)

    def _model_paths(self) -> Iterator[Key]:
        """The keys of the model, without those that every species overrides."""
        yield from (("potential",), ("mean_fields",))
        for name, species in self._config.settings.populations.items():
            keys: list[Key] = [("mass",), ("initial",)]
            if not species.frozen:
                keys = [
                    ("mass",),
                    ("drift",),
                    ("mobility",),
                    ("noise", "sigma"),
                    ("noise", "shape"),
                ]
            for key in keys:
                override = ("species", name, *key)
                yield key if value_at(self._resolved, override) is None else override

    def _formulas_under(self, path: Key) -> Iterator[tuple[Key, Formula]]:
        """The settings at or below a path that depend on the parameter, as formulas in it."""
        value = value_at(self._written, path)
        if isinstance(value, dict | list):
            for part in value if isinstance(value, dict) else range(len(value)):
                if part != "parameters":  # they count only through the formulas that use them
                    yield from self._formulas_under((*path, part))
            return
        name = next(part for part in reversed(path) if isinstance(part, str))
        if isinstance(text := value_at(self._resolved, path), str):
            if name not in _FORMULA_KEYS:
                return
            trees = [self._parsed(text, scope) for scope in self._local_parameters(path)]
        else:
            trees = [self._number(path)]
        # A sum has the features of all its terms.
        formula = Formula(reduce(lambda a, b: Node("+", (b, a)), reversed(trees)))
        if _SHARE in formula.variables:
            yield path, formula

    def _local_parameters(self, path: Key) -> list[dict[str, Key]]:
        """The keys, by name, of the parameters that are defined beside the formula at a path.

        There is one such scope, except that each species sees a shared shape of noise in its own.
        """
        # A scope lists the sections whose `parameters` it sees. Later ones hide earlier ones.
        has_section = len(path) > 1 and "drift" not in path[-2:]
        scopes: list[list[Key]] = [[path[:-1]] if has_section else []]
        if path == ("noise", "shape"):
            names = self._config.settings.populations
            scopes = [[("noise",), ("species", name, "noise")] for name in names]
        elif path[-2:] == ("noise", "shape"):
            scopes = [[("noise",), path[:-1]]]
        return [
            {
                name: (*section, "parameters", name)
                for section in scope
                for name in value_at(self._resolved, (*section, "parameters")) or ()
            }
            for scope in scopes
        ]

    def _number(self, path: Key) -> Node:
        """The tree of a setting that is a number. Any other setting counts as 0."""
        if path == self._path:
            return self._parameter
        if path not in self._numbers:
            value = value_at(self._written, path)
            if isinstance(value, str):
                self._numbers[path] = self._parsed(value, {})
            else:
                self._numbers[path] = number(value if isinstance(value, float) else 0.0)
        return self._numbers[path]

    def _parsed(self, text: str, local: Mapping[str, Key]) -> Node:
        """The tree of a text, with its parameters expanded. `local` ones hide the config's."""
        names = self._config.settings.names
        keys = {name: ("parameters", name) for name in names.parameters} | dict(local)
        slopes = [slope_name(name, axis) for name in names.mean_fields for axis in range(3)]
        known = [*keys, *POSITION, TIME, TOTAL_DENSITY, *names.species, *names.mean_fields, *slopes]
        formula = parse_formula(text, known)
        trees = {name: self._number(keys[name]) for name in formula.variables & keys.keys()}
        return formula.folded(trees).tree


def _cells_and_brackets(values: Array) -> tuple[Array, Array]:
    """The cells between breakpoints, and one bracket for each jump, kink or pole, as rows."""
    edges = np.unique([0.0, *np.minimum(values, 1), 1.0]) if len(values) else np.empty(0)
    cells = np.stack([edges[:-1], edges[1:]], axis=1)
    # Adding 1 measures a width against the whole range, also where the share is close to 0.
    narrow = is_bracket(*(1 + cells.T))
    ends_of_runs = np.flatnonzero(np.diff(narrow, prepend=False, append=False))
    return cells[~narrow], edges[ends_of_runs].reshape(-1, 2)


def _is_continuous(
    formula: Formula, brackets: Array, others: Mapping[str, tuple[float, float]]
) -> Array:
    """For each bracket, whether a formula changes less within it than in wider cells beside it.

    That must hold throughout the ranges of the `others`, which are the formula's other variables.
    """
    samples: dict[str, Array] = {}
    if others and len(brackets):
        samples = partition(formula, {**others, _SHARE: (0.0, 1.0)}).centres
    continuous = []
    for low, high in brackets:
        reach = _WIDTHS_BESIDE * (high - low)
        shares = np.clip([low - reach, low, (low + high) / 2, high, high + reach], 0, 1)
        with np.errstate(all="ignore"):
            values = np.asarray(formula.evaluate(samples | {_SHARE: shares[:, None]}), float)
            beside = np.abs(values[1] - values[0]) + np.abs(values[4] - values[3])
            allowed = beside + _ROUND_OFF * np.abs(values[0])
            continuous.append(not (np.ptp(values[1:4], axis=0) > allowed).any())
    return np.array(continuous, bool)


def _parts_in_the_parameter(formula: Formula) -> Iterator[Formula]:
    """The largest parts of a formula that depend on the parameter alone, and not linearly."""
    waiting = [formula.tree]
    while waiting:
        part = Formula(waiting.pop())
        if part.variables > {_SHARE}:
            waiting += part.tree.children
        elif _SHARE in part.variables and partial(part, _SHARE).variables:
            yield part


def _dips(part: Formula) -> Array:
    """Cells that resolve the places where a coefficient is far smaller than on either side.

    A parabola such as 2 − 10⁸ p² has no feature of its own, but the model feels it only where it
    is of the size of the other terms. There its reciprocal has a peak, or two poles.
    """
    reciprocal = Formula(Node("/", (number(1.0), part.tree)))
    cells, brackets = _cells_and_brackets(breakpoints(reciprocal, _SHARE, 1, {}).values)
    poles = brackets[~_is_continuous(reciprocal, brackets, {})].mean(axis=1)
    if len(poles):
        apart = np.diff(poles) > _DISTINCT_POLES
        low, high = poles[:-1][apart], poles[1:][apart]
    else:
        inside, ends = (np.abs(part.value({_SHARE: at})) for at in (cells.mean(1), np.arange(2.0)))
        low, high = cells[inside < ends.min() / 2].T
    edges = np.linspace(low, high, _PARTS_OF_A_DIP + 1)
    return np.stack([edges[:-1].ravel(), edges[1:].ravel()], axis=1)


def _other_variables(formula: Formula) -> list[str]:
    """The variables besides the parameter, with those of the position first."""
    return sorted(formula.variables - {_SHARE}, key=lambda name: (name not in POSITION, name))


def _range_of(name: str, path: Key, gridded: GriddedModel) -> tuple[float, float]:
    """The values that a variable takes in the formula at `path`."""
    grid = gridded.grid
    is_kernel = "interaction" in path or (path[0], path[-1]) == ("mean_fields", "formula")
    if name == TIME:
        return 0.0, 0.0
    if name == "r":
        farthest = np.linalg.norm(np.abs(grid.bounds).max(axis=1))
        return float(grid.spacing.min()) / 2, float(grid.diameter if is_kernel else farthest)
    if name in POSITION:
        low, high = grid.bounds[AXIS_NAMES.index(name)]
        return (low - high, high - low) if is_kernel else (low, high)
    values = gridded.cell_variables.of(gridded.initial_density(), 0.0)[name]
    least, most = (factor * float(np.abs(values).max()) for factor in _STATE_RANGE)
    return (least if name in gridded.model.densities else -most * bool(np.min(values) < 0)), most
