"""Panels of a stability result."""

import numpy as np
from matplotlib.axes import Axes

from noisyagg_cli.plotting import style
from noisyagg_cli.plotting.densities import show_plane
from noisyagg_cli.plotting.sections import focus, occupied, plane
from noisyagg_cli.plotting.spec import Panel
from noisyagg_cli.plotting.species import Shown
from noisyagg_cli.storage.result import Result


def spectrum(ax: Axes, results: list[Result], panel: Panel) -> None:
    result = results[0]
    real, imaginary = result["eigenvalues_real"], result["eigenvalues_imag"]
    symmetry = result["symmetry_mode"] == 1
    if imaginary.any():
        x, y = real, imaginary
        ax.set(xlabel=r"Re $\lambda$", ylabel=r"Im $\lambda$")
        ax.axvline(0, color="0.7", linewidth=0.8)
    else:
        x, y = np.arange(len(real)), real
        ax.set(xlabel="mode", ylabel=r"eigenvalue $\lambda$")
        ax.axhline(0, color="0.7", linewidth=0.8)
        ax.locator_params(axis="x", integer=True)
    ax.plot(x[~symmetry], y[~symmetry], "o", color=style.colour(0), markersize=4)
    if symmetry.any():
        ax.plot(x[symmetry], y[symmetry], "ko", fillstyle="none", markersize=5, label="symmetry")
        ax.legend(loc="best", frameon=True)
    ax.set_title(result.summary["verdict"])


def modes(ax: Axes, results: list[Result], panel: Panel) -> None:
    """The first few in 1D; otherwise the first that is not a symmetry, for its largest species."""
    result, grid, shown = results[0], results[0].grid, Shown.of(results[0], panel)
    real, symmetry = result["eigenvalues_real"], result["symmetry_mode"]

    def name(index: int) -> str:
        return "symmetry" if symmetry[index] else rf"$\lambda = {real[index]:.3g}$"

    if not len(real):
        ax.set_title("no modes lie inside the box")
    elif grid.dimension == 1:
        drawn = [
            shown.pick(result.read("modes", index))
            for index in range(min(len(real), 2 if shown.several else 4))
        ]
        for index, mode in enumerate(drawn):
            for row, line in enumerate(mode):
                tone, dash = (
                    (shown.colours[row], ("-", "--")[index])
                    if shown.several
                    else (style.colour(index), "-")
                )
                label = ", ".join([*shown.names[row : row + 1], name(index)])
                ax.plot(grid.axes[0], line, dash, color=tone, label=label)
        ax.set(xlabel="$x$", ylabel=r"mode $\delta\rho$")
        if grid.boundary == "free":
            ax.set_xlim(occupied(grid.axes[0], np.abs(drawn).max(axis=(0, 1))))
        ax.set_ylim(top=ax.get_ylim()[1] + 0.2 * np.ptp(ax.get_ylim()))
        ax.legend(loc="upper center", ncols=2, columnspacing=1, fontsize=8 - shown.several)
    else:
        index = int(symmetry.argmin())
        mode = shown.pick(result.read("modes", index))
        row = int(np.abs(mode).max(axis=grid.space_axes).argmax())
        (values,), axes, where = plane(mode[[row]], grid, panel, focus(np.abs(mode), grid))
        top = np.abs(values).max()
        image = show_plane(ax, values, grid, axes, cmap="RdBu_r", vmin=-top, vmax=top)
        ax.figure.colorbar(image, ax=ax, label=r"mode $\delta\rho$", pad=0.02)
        ax.set_title(", ".join(filter(None, [*shown.names[row : row + 1], name(index), where])))


def dispersion(ax: Axes, results: list[Result], panel: Panel) -> None:
    result = results[0]
    k, rates = result["wavenumber"], result["growth_rate"]
    shown = max(int(1.5 * np.flatnonzero(rates > 0).max(initial=0)) + 2, 6)
    ax.axhline(0, color="0.7", linewidth=0.8)
    ax.plot(k[:shown], rates[:shown], "o-", color=style.colour(0), markersize=3.5, linewidth=0.8)
    critical = result.summary["critical_sigma"]
    title = rf"uniform state, $\sigma_c = {critical:.5g}$" if critical else "uniform state"
    ax.set(xlabel="wavenumber $|k|$", ylabel="growth rate", title=title)
