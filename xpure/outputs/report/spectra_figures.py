"""A panel's band powers beside the theory, and their errors beside the Fisher estimate."""

import math
from io import BytesIO
from typing import Any

import numpy as np
from matplotlib import figure as matplotlib_figure
from matplotlib.lines import Line2D
from matplotlib.ticker import LogLocator, NullFormatter

from xpure.arrays import BandPowers, Reals
from xpure.outputs.panels import EXPECTED, MEAN, Panel
from xpure.records.results import Results

Style = dict[str, Any]  # keywords of a matplotlib line

# Told apart with any colour vision, and by their markers in grey.
STYLES: dict[str, Style] = {
    "standard": {"color": "#D55E00", "marker": "s"},
    "pure": {"color": "#009E73", "marker": "^"},
    "hybrid": {"color": "#0072B2", "marker": "o"},
    "quadratic": {"color": "#CC79A7", "marker": "D"},
    "combined": {"color": "#56B4E9", "marker": "P"},
}
POWER_LABELS = {"Dl": r"$D_\ell$ [$\mu$K$^2$]", "Cl": r"$C_\ell$ [$\mu$K$^2$]"}
POINTS: Style = {"linestyle": "none", "markersize": 3.5}
THEORY_MARKS: Style = {"color": "black", "marker": "_", "markersize": 9, "linestyle": "none"}
THEORY_CURVE: Style = {"color": "0.65", "linewidth": 1, "zorder": 1}
FISHER_LINE: Style = {"color": "0.3", "linewidth": 1}
LOG_FROM_RATIO = 20  # of the largest band power to the smallest
LARGEST_RESIDUAL = 8  # sigma


class Figure(matplotlib_figure.Figure):
    """A titled figure that shows in a notebook without pyplot. Its size is in inches."""

    def __init__(self, width: float, height: float, title: str) -> None:
        super().__init__(figsize=(width, height), dpi=100, layout="constrained")
        self.suptitle(title, parse_math=False)

    def png(self) -> bytes:
        """Return the figure as the content of a PNG file."""
        stream = BytesIO()
        self.savefig(stream, format="png", dpi=100)
        return stream.getvalue()

    _repr_png_ = png


def axes_by_name(title: str, names: list[str], *, strips: bool) -> tuple[Figure, dict[str, Any]]:
    """Lay out a figure with axes under each name, and with `strips` low ones beneath them."""
    columns = min(len(names), 3)
    rows = math.ceil(len(names) / columns)
    heights = [3, 1] if strips else [3]
    strip_height = 0.7 if strips else 0
    figure = Figure(max(4.1 * columns, 7), (2.9 + strip_height) * rows + 0.7, title)
    stacks = {}
    for name, cell in zip(names, figure.add_gridspec(rows, columns)):  # type: ignore[call-overload]
        parts = cell.subgridspec(len(heights), 1, height_ratios=heights, hspace=0)
        stack = parts.subplots(sharex=True, squeeze=False)[:, 0]
        stack[0].set_title(name)
        stack[-1].set_xlabel(r"$\ell$")
        for axes in stack:
            axes.grid(alpha=0.2)
        stacks[name] = stack
    return figure, stacks


def add_legend(figure: Figure, panel: Panel, others: dict[str, Style]) -> None:
    """Name the panel's formalisms beneath the figure, and then the `others` by their label."""
    styles = {name: POINTS | STYLES[name] for name in panel.drawn_formalisms} | others
    handles = [Line2D([], [], **style) for style in styles.values()]
    figure.legend(handles, list(styles), loc="outside lower center", ncols=6, frameon=False)


def _positions(panel: Panel) -> dict[str, Reals]:
    """Return the l at which each formalism stands in each band, so that none hides another."""
    count = len(panel.drawn_formalisms)
    positions = {}
    for i, formalism in enumerate(panel.drawn_formalisms):
        bands = panel.tables[formalism]
        step = (bands["ELL_MAX"] - bands["ELL_MIN"] + 1) / max(4, count + 1)
        positions[formalism] = bands["ELL"] + step * (i - (count - 1) / 2)
    return positions


def _all_points(panel: Panel, spectrum: str) -> tuple[BandPowers, BandPowers]:
    """Return the values of all formalisms in a row, and their errors or NaN."""
    values = [panel.values(formalism, spectrum) for formalism in panel.drawn_formalisms]
    errors = (panel.errors(formalism, spectrum) for formalism in panel.drawn_formalisms)
    known = [np.nan * value if error is None else error for value, error in zip(values, errors)]
    return np.concatenate(values), np.concatenate(known)


def _draw_points(
    axes: Any, ell: Reals, values: BandPowers, limits: tuple[float, float], formalism: str
) -> None:
    """Draw a formalism's points. One beyond the limits becomes an open arrowhead on the edge."""
    style = POINTS | STYLES[formalism]
    below, above = values < limits[0], values > limits[1]
    axes.plot(ell, np.where(below | above, np.nan, values), **style)
    for beyond, edge, marker in ((below, 0.04, "v"), (above, 0.96, "^")):
        arrow = style | {"marker": marker, "markersize": 5, "markerfacecolor": "white"}
        axes.plot(
            ell[beyond], np.full(beyond.sum(), edge), transform=axes.get_xaxis_transform(), **arrow
        )


def _log_limits(panel: Panel, spectrum: str) -> tuple[float, float] | None:
    """Return the range of a logarithmic axis, if the spectrum is a power and spans decades."""
    values, errors = _all_points(panel, spectrum)
    expected = (panel.expected(formalism, spectrum) for formalism in panel.drawn_formalisms)
    theory = np.concatenate([np.empty(0) if powers is None else powers for powers in expected])
    typical = theory if theory.size and theory.max() > 0 else values
    if spectrum not in ("TT", "EE", "BB") or np.mean(typical > 0) < 0.75:
        return None
    low, high = typical[typical > 0].min(), max(typical.max(), values.max())
    top = max(high, (values + np.nan_to_num(errors)).max())
    return (low / 5, 2 * top) if high > LOG_FROM_RATIO * low else None


def _close_limits(panel: Panel, spectrum: str) -> tuple[float, float] | None:
    """Return a linear range for the better bands, if the errors of the others would dwarf them."""
    values, errors = _all_points(panel, spectrum)
    is_better = errors <= np.quantile(errors, 0.6)
    if not errors.max() > 0 or not is_better.any():  # written so, it holds for NaN too
        return None
    low, high = (values - 2 * errors)[is_better].min(), (values + 2 * errors)[is_better].max()
    return (low, high) if 0 < high - low < 2 * errors.max() else None


def draw_band_powers(axes: Any, panel: Panel, spectrum: str, *, is_small: bool = False) -> None:
    """Draw one spectrum in all formalisms, with its error bars and the theory's band powers.

    Small axes may close in on the bands with the smaller errors.
    """
    limits = _close_limits(panel, spectrum) if is_small else None
    scale = "linear" if limits else "log"
    if limits is None:
        limits = _log_limits(panel, spectrum)
    for formalism, ell in _positions(panel).items():
        values, errors = panel.values(formalism, spectrum), panel.errors(formalism, spectrum)
        if errors is not None:
            colour = STYLES[formalism]["color"]
            axes.vlines(ell, values - errors, values + errors, colour, linewidth=1)
        if (expected := panel.expected(formalism, spectrum)) is not None:
            axes.plot(ell, expected, **THEORY_MARKS)
        _draw_points(axes, ell, values, limits or (-np.inf, np.inf), formalism)
    if limits:
        axes.set(ylim=limits, yscale=scale)


def _residuals(results: Results, panel: Panel, spectrum: str) -> dict[str, BandPowers]:
    """Return (value - theory) / sigma for each formalism that has a theory and errors.

    For a mean of realisations, sigma is the error of that mean.
    """
    residuals: dict[str, BandPowers] = {}
    for formalism in panel.drawn_formalisms:
        expected, sigma = panel.expected(formalism, spectrum), panel.errors(formalism, spectrum)
        if expected is not None and sigma is not None:
            if panel.suffix == MEAN:
                sigma = sigma / np.sqrt(float(results.cards["NSIMS"]))
            difference = panel.values(formalism, spectrum) - expected
            residuals[formalism] = difference / np.where(sigma > 0, sigma, np.nan)
    return residuals


def draw_residuals(
    axes: Any, positions: dict[str, Reals], residuals: dict[str, BandPowers], unit: str = r"\sigma"
) -> None:
    """Draw the strip beneath a spectrum, shaded to 2 sigma. Both mappings go by formalism."""
    largest = np.abs(np.nan_to_num(np.concatenate(list(residuals.values())))).max()
    reach = float(np.clip(1.2 * largest, 3.9, LARGEST_RESIDUAL))
    axes.axhspan(-2, 2, color="0.92", zorder=0)
    axes.axhline(0, color="0.3", linewidth=0.8)
    for formalism, values in residuals.items():
        _draw_points(axes, positions[formalism], values, (-reach, reach), formalism)
    tick = 2 if reach < 6 else 5
    axes.set(ylim=(-reach, reach), yticks=(-tick, 0, tick), ylabel=rf"$\Delta/{unit}$")


def _draw_theory(axes: Any, results: Results, panel: Panel, spectrum: str) -> None:
    """Draw the theory at each l, weighted as the band powers are."""
    # All splits of a group see the sky of its first.
    theory = results.theory(*panel.maps) if panel.is_pair else results.theory(panel.maps[0])
    column = spectrum if spectrum in theory.columns else spectrum[::-1]  # ET is TE
    ell = np.arange(panel.bands["ELL_MIN"][0], panel.bands["ELL_MAX"][-1] + 1)
    weight = ell * (ell + 1) / (2 * np.pi) if results.cards["WEIGHT"] == "Dl" else 1
    axes.plot(ell, np.array(theory[column])[ell] * weight, **THEORY_CURVE)


def spectra_figure(results: Results, panel: Panel) -> Figure:
    """Draw each spectrum of a panel beside the theory, over a strip of their differences."""
    residuals = {spectrum: _residuals(results, panel, spectrum) for spectrum in panel.spectra}
    title = f"{panel.name}: {panel.description}"
    figure, stacks = axes_by_name(title, panel.spectra, strips=any(residuals.values()))
    has_curve = "theory" in results.files
    for spectrum, (axes, *strip) in stacks.items():
        if has_curve:
            _draw_theory(axes, results, panel, spectrum)
        draw_band_powers(axes, panel, spectrum)
        axes.set_ylabel(POWER_LABELS[str(results.cards["WEIGHT"])])
        if strip:
            unit = r"\sigma_\mathrm{mean}" if panel.suffix == MEAN else r"\sigma"
            draw_residuals(strip[0], _positions(panel), residuals[spectrum], unit)
    others = {"theory": THEORY_CURVE} if has_curve else {}
    if has_curve and panel.suffix != EXPECTED:
        others = {"theory through the windows": THEORY_MARKS} | others
    add_legend(figure, panel, others)
    return figure


def errors_figure(panel: Panel) -> Figure | None:
    """Draw a panel's error bars over the Fisher estimate, which counts modes, if it has both."""
    positions = {f: ell for f, ell in _positions(panel).items() if panel.errors_from[f]}
    if not positions or f"{panel.spectra[0]}_FISHER" not in panel.bands:
        return None
    title = f"{panel.name}: error bars over the Fisher estimate"
    figure, stacks = axes_by_name(title, panel.spectra, strips=False)
    for spectrum, (axes,) in stacks.items():
        largest = 0.0
        axes.axhline(1, **FISHER_LINE)
        for formalism, ell in positions.items():
            fisher = panel.tables[formalism][f"{spectrum}_FISHER"]
            errors = np.array(panel.errors(formalism, spectrum))
            ratio = errors / np.where(fisher > 0, fisher, np.nan)
            axes.plot(ell, ratio, markersize=3.5, linewidth=0.6, **STYLES[formalism])
            largest = max(largest, np.nan_to_num(ratio).max())
        axes.set_ylabel(r"$\sigma$ / $\sigma_\mathrm{Fisher}$")
        if largest > 5:
            axes.set_yscale("log")
            axes.yaxis.set_major_locator(LogLocator(subs=(1, 2, 5) if largest < 300 else (1,)))
            axes.yaxis.set(major_formatter="{x:g}", minor_formatter=NullFormatter())
    add_legend(figure, panel, {"Fisher": FISHER_LINE})
    return figure
