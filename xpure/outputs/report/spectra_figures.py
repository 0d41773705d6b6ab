"""Band powers beside the theory, and their errors beside the Fisher estimate."""

from io import BytesIO
from typing import Any

import numpy as np
from matplotlib import figure as matplotlib_figure
from matplotlib.lines import Line2D
from matplotlib.ticker import LogLocator, NullFormatter

from xpure.arrays import BandPowers, Reals
from xpure.outputs.panels import Panel
from xpure.records.results import Results

# Told apart with any colour vision, and by their markers in grey.
STYLES: dict[str, dict[str, Any]] = {
    "standard": {"color": "#D55E00", "marker": "s"},
    "pure": {"color": "#009E73", "marker": "^"},
    "hybrid": {"color": "#0072B2", "marker": "o"},
    "quadratic": {"color": "#CC79A7", "marker": "D"},
}
SYMBOLS = {"Dl": r"D_\ell", "Cl": r"C_\ell"}
POINTS: dict[str, Any] = {"linestyle": "none", "markersize": 3.5}
THEORY_MARKS: dict[str, Any] = {
    "color": "black",
    "marker": "_",
    "markersize": 9,
    "linestyle": "none",
}
LOG_FROM_RATIO = 20  # of the largest band power to the smallest
LARGEST_RESIDUAL = 8


class Figure(matplotlib_figure.Figure):
    """Shows in a notebook without pyplot."""

    def __init__(self, width: float, height: float, title: str) -> None:
        super().__init__(figsize=(width, height), dpi=100, layout="constrained")
        self.suptitle(title, parse_math=False)

    def png(self) -> bytes:
        stream = BytesIO()
        self.savefig(stream, format="png", dpi=100)
        return stream.getvalue()

    _repr_png_ = png


def _panels(title: str, spectra: list[str], *, strips: bool) -> tuple[Figure, dict[str, list[Any]]]:
    """For each spectrum its axes, and with `strips` a low one beneath."""
    columns = min(len(spectra), 3)
    rows, heights = -(-len(spectra) // columns), [3, 1][: 1 + strips]
    figure = Figure(max(4.1 * columns, 7), (2.9 + 0.7 * strips) * rows + 0.7, title)
    panels = {}
    for spectrum, cell in zip(spectra, figure.add_gridspec(rows, columns)):  # type: ignore[call-overload]
        parts = cell.subgridspec(len(heights), 1, height_ratios=heights, hspace=0)
        panels[spectrum] = own = list(parts.subplots(sharex=True, squeeze=False)[:, 0])
        own[0].set_title(spectrum)
        own[-1].set_xlabel(r"$\ell$")
        for axes in own:
            axes.grid(alpha=0.2)
    return figure, panels


def legend(figure: Figure, subject: Panel, others: dict[str, dict[str, Any]]) -> None:
    styles = {name: POINTS | STYLES[name] for name in subject.drawn} | others
    handles = [Line2D([], [], **style) for style in styles.values()]
    figure.legend(handles, list(styles), loc="outside lower center", ncols=6, frameon=False)


def _positions(subject: Panel) -> dict[str, Reals]:
    """Each formalism stands at its own place in the band, so that none hides another."""
    count, places = len(subject.drawn), {}
    for i, name in enumerate(subject.drawn):
        bands = subject.tables[name]
        step = (bands["ELL_MAX"] - bands["ELL_MIN"] + 1) / max(4, count + 1)
        places[name] = bands["ELL"] + step * (i - (count - 1) / 2)
    return places


def _all_points(subject: Panel, spectrum: str) -> tuple[BandPowers, BandPowers]:
    """The values of all formalisms in a row, and their errors or NaN."""
    values = [subject.values(name, spectrum) for name in subject.drawn]
    errors = (subject.errors(name, spectrum) for name in subject.drawn)
    known = [np.nan * own if error is None else error for own, error in zip(values, errors)]
    return np.concatenate(values), np.concatenate(known)


def _points(
    axes: Any, ell: Reals, values: BandPowers, limits: tuple[float, float], formalism: str
) -> None:
    """A point beyond the limits becomes an open arrowhead on the edge."""
    style = POINTS | STYLES[formalism]
    axes.plot(ell, np.where((values < limits[0]) | (values > limits[1]), np.nan, values), **style)
    for beyond, edge, marker in ((values < limits[0], 0.04, "v"), (values > limits[1], 0.96, "^")):
        arrow = style | {"marker": marker, "markersize": 5, "markerfacecolor": "white"}
        axes.plot(
            ell[beyond], np.full(beyond.sum(), edge), transform=axes.get_xaxis_transform(), **arrow
        )


def _log_limits(subject: Panel, spectrum: str) -> tuple[float, float] | None:
    """The range of a logarithmic axis, if the spectrum is a power and spans decades."""
    values, errors = _all_points(subject, spectrum)
    expected = (subject.expected(name, spectrum) for name in subject.drawn)
    theory = np.concatenate([np.empty(0) if own is None else own for own in expected])
    typical = theory if theory.size and theory.max() > 0 else values
    if spectrum[0] != spectrum[1] or np.mean(typical > 0) < 0.75:
        return None
    low, high = typical[typical > 0].min(), max(typical.max(), values.max())
    top = max(high, (values + np.nan_to_num(errors)).max())
    return (low / 5, 2 * top) if high > LOG_FROM_RATIO * low else None


def _residuals(
    results: Results, subject: Panel, formalism: str, spectrum: str
) -> BandPowers | None:
    expected, sigma = subject.expected(formalism, spectrum), subject.errors(formalism, spectrum)
    if expected is None or sigma is None or subject.suffix == "_EXPECTED":
        return None
    if subject.suffix == "_MEAN":
        sigma = sigma / np.sqrt(float(results.cards["NSIMS"]))
    return (subject.values(formalism, spectrum) - expected) / np.where(sigma > 0, sigma, np.nan)


def _draw_residuals(axes: Any, results: Results, subject: Panel, spectrum: str) -> None:
    found = ((name, _residuals(results, subject, name, spectrum)) for name in subject.drawn)
    residuals = {name: own for name, own in found if own is not None}
    largest = np.abs(np.nan_to_num(np.concatenate(list(residuals.values())))).max()
    reach = float(np.clip(1.2 * largest, 3.9, LARGEST_RESIDUAL))
    axes.axhspan(-2, 2, color="0.92", zorder=0)
    axes.axhline(0, color="0.3", linewidth=0.8)
    for name, own in residuals.items():
        _points(axes, _positions(subject)[name], own, (-reach, reach), name)
    tick, unit = 2 if reach < 6 else 5, r"\sigma_\mathrm{mean}" if subject.suffix else r"\sigma"
    axes.set(ylim=(-reach, reach), yticks=(-tick, 0, tick), ylabel=rf"$\Delta/{unit}$")


def _close_limits(subject: Panel, spectrum: str) -> tuple[float, float] | None:
    """A linear range for the better bands, if the errors of the others would dwarf them."""
    values, errors = _all_points(subject, spectrum)
    is_better = errors <= np.quantile(errors, 0.6)
    if not errors.max() > 0 or not is_better.any():
        return None
    low, high = (values - 2 * errors)[is_better].min(), (values + 2 * errors)[is_better].max()
    return (low, high) if 0 < high - low < 2 * errors.max() else None


def draw_band_powers(axes: Any, subject: Panel, spectrum: str, *, is_small: bool = False) -> None:
    close = _close_limits(subject, spectrum) if is_small else None
    limits = close or _log_limits(subject, spectrum)
    for name, place in _positions(subject).items():
        values, errors = subject.values(name, spectrum), subject.errors(name, spectrum)
        if errors is not None:
            axes.vlines(place, values - errors, values + errors, STYLES[name]["color"], linewidth=1)
        if subject.suffix != "_EXPECTED" and subject.expected(name, spectrum) is not None:
            axes.plot(place, subject.expected(name, spectrum), **THEORY_MARKS)
        _points(axes, place, values, limits or (-np.inf, np.inf), name)
    if limits:
        axes.set(ylim=limits, yscale="linear" if close else "log")


def spectra_figure(results: Results, subject: Panel) -> Figure:
    first, weighting = subject.spectra[0], str(results.cards["WEIGHT"])
    strips = any(_residuals(results, subject, name, first) is not None for name in subject.drawn)
    figure, panels = _panels(f"{subject.name}: {subject.what}", subject.spectra, strips=strips)
    theory = results.theory(*subject.sky_of) if "theory" in results.files else None
    marks = theory is not None and subject.suffix != "_EXPECTED"
    curve_style: dict[str, Any] = {"color": "0.65", "linewidth": 1, "zorder": 1}
    for spectrum, (axes, *strip) in panels.items():
        if theory is not None:
            ell = np.arange(subject.bands["ELL_MIN"][0], subject.bands["ELL_MAX"][-1] + 1)
            curve = np.array(theory[spectrum if spectrum in theory.columns else spectrum[::-1]])[
                ell
            ]
            axes.plot(
                ell,
                curve * (ell * (ell + 1) / (2 * np.pi) if weighting == "Dl" else 1),
                **curve_style,
            )
        draw_band_powers(axes, subject, spectrum)
        axes.set_ylabel(rf"${SYMBOLS[weighting]}$ [$\mu$K$^2$]")
        if strip:
            _draw_residuals(strip[0], results, subject, spectrum)
    others = {"theory through the windows": THEORY_MARKS} if marks else {}
    legend(figure, subject, others | ({} if theory is None else {"theory": curve_style}))
    return figure


def errors_figure(results: Results, subject: Panel) -> Figure | None:
    known = {name: ell for name, ell in _positions(subject).items() if subject.errors_from[name]}
    if not known or f"{subject.spectra[0]}_FISHER" not in subject.bands:
        return None
    title = f"{subject.name}: error bars over the Fisher estimate"
    figure, panels = _panels(title, subject.spectra, strips=False)
    line: dict[str, Any] = {"color": "0.3", "linewidth": 1}
    for spectrum, (axes,) in panels.items():
        largest = 0.0
        axes.axhline(1, **line)
        for name, ell in known.items():
            fisher = subject.tables[name][f"{spectrum}_FISHER"]
            ratio = np.array(subject.errors(name, spectrum)) / np.where(fisher > 0, fisher, np.nan)
            axes.plot(ell, ratio, markersize=3.5, linewidth=0.6, **STYLES[name])
            largest = max(largest, np.nan_to_num(ratio).max())
        axes.set_ylabel(r"$\sigma$ / $\sigma_\mathrm{Fisher}$")
        if largest > 5:
            axes.set_yscale("log")
            axes.yaxis.set_major_locator(LogLocator(subs=(1, 2, 5) if largest < 300 else (1,)))
            axes.yaxis.set(major_formatter="{x:g}", minor_formatter=NullFormatter())
    legend(figure, subject, {"Fisher": line})
    return figure
