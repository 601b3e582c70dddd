"""The truncation error of a spectral series, judged by its tail: its last coefficients."""

from collections.abc import Iterator

import numpy as np

from noisyagg_cli.accuracy.constants import HEIGHT_AT_WALLS, STEEPEST_DECAY, TAIL_BAND
from noisyagg_cli.arrays import Array
from noisyagg_cli.discretisation.gridded import GriddedModel


class Tails:
    """The tails of a state (species, coefficients…), relative to the size of each species."""

    def __init__(self, gridded: GriddedModel, state: Array) -> None:
        self._basis, self._shape = gridded.basis, gridded.grid.shape
        # For each axis, the share of the last 1, 2, … modes. They are summed from the smallest up,
        # so that no band is lost in round-off.
        sums = (np.add.accumulate(a[:, ::-1], 1) for a in self._basis.amplitudes(state))
        self._shares = [total / total[:, -1:] for total in sums]
        self._of_potential = 0.0

    @classmethod
    def with_potential(cls, gridded: GriddedModel, state: Array) -> "Tails":
        """The tails of the moving species, plus the effect of what the convolution leaves out."""
        tails = cls(gridded, state)
        if gridded.convolution.has_truncation_error:
            density = gridded.basis.decode(state)
            shift = np.abs(
                density * gridded.convolution.truncation_error(density) / gridded.temperature
            )
            axes = gridded.grid.space_axes
            tails._of_potential = float((shift.max(axes) / density.max(axes)).max())
        return tails

    def by_axis(self, shape: tuple[int, ...] | None = None) -> Array:
        """The tail along each axis, on the state's own points or on the fewer points `shape`.

        On fewer points it is the largest of the last band and of all the bands that they lack.
        """
        return np.array(list(self._by_axis(shape or self._shape)))

    def _by_axis(self, shape: tuple[int, ...]) -> Iterator[float]:
        for shares, held, n in zip(self._shares, self._shape, shape, strict=True):
            top = self._basis.modes_held(n)
            first = max(min(round((1 - TAIL_BAND) * top), top - 2), 1)
            width, above = top - first, shares[:, : shares.shape[1] - first]
            worst = max(above[:, width - 1].tolist())
            if above.shape[1] > width:
                worst = max(worst, np.maximum.reduce(above[:, width:] - above[:, :-width], None))
            yield worst + self._of_potential * (held / n) ** 2

    def at(self, shape: tuple[int, ...] | None = None) -> float:
        """The largest tail along any axis, on the state's own points or on fewer."""
        return float(max(self._by_axis(shape or self._shape)))

    def may_exceed(self, allowed: float) -> bool:
        """A quick test that is false only if all the `truncation_errors` are within `allowed`."""
        return self.at() * (1 if self._basis.grid.even else HEIGHT_AT_WALLS) > allowed

    def truncation_errors(self) -> Array:
        """For each axis, the size of what the series leaves out, if it goes on falling as fast."""
        last = self.by_axis()
        if not self._basis.grid.even:
            return HEIGHT_AT_WALLS * last
        before = self.by_axis(tuple(round((1 - TAIL_BAND) * n) for n in self._shape))
        return last * np.clip(last / (before + 1e-300), STEEPEST_DECAY, 1)


def smoothing(gridded: GriddedModel, time: float) -> float:
    """The factor by which diffusion alone shrinks the tail of a series in that time."""
    grid = gridded.grid
    # Polynomials have their longest waves in the middle of the box.
    wavenumber = (1 - TAIL_BAND) * (np.pi if grid.even else 2) / grid.spacing.max()
    return float(np.exp(-gridded.diffusion.min() * wavenumber**2 * time))
