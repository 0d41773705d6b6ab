"""Pictures of windows and correlations, and the choice of a figure by name."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np

from xpure.errors import InputError
from xpure.names import AUTO_SPECTRA, pair_name
from xpure.outputs.figure_kinds import FIGURES
from xpure.outputs.panels import panels_of
from xpure.outputs.report.fit_figure import fit_figure
from xpure.outputs.report.spectra_figures import Figure, errors_figure, spectra_figure
from xpure.outputs.report.survey_figures import grid_figure, noise_figure, nulls_figure
from xpure.outputs.report.transfer_figure import transfer_figure
from xpure.records.results import Results
from xpure.records.tables import Image

MOST_CORRELATED_PAIRS = 3


def _draw_window(axes: Any, preview: Image, spin: int, extent: tuple[float, ...]) -> None:
    """Draw the window of one spin, in grey where the windows of all spins are zero."""
    window, cards = preview.values[spin], preview.cards
    limit = np.abs(window).max() if window.any() else 1
    shown = axes.imshow(
        np.ma.masked_where(~preview.values.any(axis=0), window),
        origin="lower",
        extent=extent,
        interpolation="nearest",
        cmap="RdBu_r" if spin else "viridis",
        vmin=-limit if spin else min(window.min(), 0),
        vmax=limit,
    )
    symbol = f"Re $W_{spin}$" if spin else "$W_0$"
    span = "" if cards["ELL"] == "all" else f", $\\ell$ = {cards['ELL']}"
    axes.set_title(f"{cards['ROLE']}: {symbol}{span}", fontsize=10)
    axes.set_facecolor("0.85")
    axes.figure.colorbar(shown, shrink=0.85)


def _windows_figure(name: str, previews: Sequence[Image]) -> Figure:
    """Draw a map's windows: in each row a scalar window, then W0, W1 and W2 of a pure one.

    Each preview is (spin, y, x). The paper's section on sky apodization describes the windows.
    """
    scalar = [preview for preview in previews if len(preview.values) == 1]
    pure = [preview for preview in previews if len(preview.values) == 3]
    rows = max(len(scalar), len(pure))
    scalar_columns = 1 if scalar else 0
    columns = scalar_columns + (3 if pure else 0)
    half_width = float(previews[0].cards["HALFSIZE"])  # degrees; 180 is the whole sky
    half_height = 90 if half_width == 180 else half_width
    row_height = 2.1 * half_height / half_width + 0.6
    figure = Figure(max(3.1 * columns, 5), row_height * rows + 0.4, f"{name}: windows")
    for windows, first_column in ((scalar, 0), (pure, scalar_columns)):
        for row, preview in enumerate(windows):
            for spin in range(len(preview.values)):
                axes = figure.add_subplot(rows, columns, row * columns + first_column + spin + 1)
                extent = half_width, -half_width, -half_height, half_height  # east is left
                _draw_window(axes, preview, spin, extent)
    return figure


def _correlation_figure(results: Results, formalism: str) -> Figure | None:
    """Draw the correlation matrix of the band powers of the first pairs, if there are errors."""
    if (source := results.errors_of(formalism)) is None:
        return None
    tables = results.tables(formalism, "covariance")
    index = tables["INDEX"].columns
    pairs = list(dict.fromkeys(index["PAIR"]))[:MOST_CORRELATED_PAIRS]
    size = np.isin(index["PAIR"], pairs).sum()
    covariance = tables[source].values[:size, :size]
    sigma = np.sqrt(np.diag(covariance))
    sigma = np.where(sigma > 0, sigma, np.inf)
    figure = Figure(7.5, 6.6, f"{formalism}: correlation of band powers")
    axes = figure.add_subplot()
    shown = axes.imshow(
        covariance / np.outer(sigma, sigma), cmap="RdBu_r", vmin=-1, vmax=1, interpolation="nearest"
    )
    figure.colorbar(shown, label="correlation", shrink=0.8)

    bands = index["BAND"].max() + 1
    starts = np.arange(0, size, bands)  # of each spectrum
    labels = list(index["SPECTRUM"][starts])
    several = len(pairs) > 1
    if several:
        labels = [f"{pair} {spectrum}" for pair, spectrum in zip(index["PAIR"][starts], labels)]
    font: dict[str, Any] = {"fontsize": 7 if several else 10, "parse_math": False}
    axes.set_xticks(starts + (bands - 1) / 2, labels, rotation=90 if several else 0, **font)
    axes.set_yticks(starts + (bands - 1) / 2, labels, **font)
    return figure


def figure_makers(results: Results) -> dict[str, dict[str, Callable[[], Figure | None]]]:
    """Return a function that draws each figure, by its kind and then by what it shows.

    That is a panel, a map, a formalism or a spectrum. A function gives None if the results lack
    what it needs.
    """
    previews: dict[str, list[Any]] = {}
    for image in results.files.get("window_previews", {}).values():
        previews.setdefault(str(image.cards["MAP"]), []).append(image)
    panels = {panel.name: panel for panel in panels_of(results)}
    present = {spectrum for panel in panels.values() for spectrum in panel.spectra}
    spectra = [name for name in AUTO_SPECTRA if name in present or name[::-1] in present]
    filtered = [pair for f in results.formalisms for pair in results.tables(f, "transfer")]
    return {
        "spectra": {name: partial(spectra_figure, results, panels[name]) for name in panels},
        "errors": {name: partial(errors_figure, panels[name]) for name in panels},
        "windows": {name: partial(_windows_figure, name, previews[name]) for name in previews},
        "correlation": {f: partial(_correlation_figure, results, f) for f in results.formalisms},
        "grid": {name: partial(grid_figure, results, panels, name) for name in spectra},
        "nulls": {f: partial(nulls_figure, results, f) for f in results.formalisms},
        "fit": {f: partial(fit_figure, results, f) for f in results.formalisms},
        "noise": {"splits": partial(noise_figure, results)},
        "transfer": {pair: partial(transfer_figure, results, pair) for pair in filtered},
    }


def draw_figure(results: Results, kind: str, subject: Sequence[str]) -> Figure:
    """Draw the figure of this kind that `subject` names, or with no names the first there is.

    Two maps name their pair. One map names its pair with itself, unless a figure has its own name.
    """
    if kind not in FIGURES:
        raise InputError(f"there is no figure {kind!r}. Choose from: {', '.join(FIGURES)}.")
    makers = figure_makers(results)[kind]
    names = ["_x_".join(subject), pair_name(subject[0], subject[-1])] if subject else makers
    found = [makers[name] for name in names if name in makers]
    if makers and not found:
        raise InputError(
            f"there is no {kind} figure of {', '.join(subject)}. Choose from: {', '.join(makers)}."
        )
    for make in found:
        if (figure := make()) is not None:
            return figure
    raise InputError(f"a figure of the {kind} needs {FIGURES[kind]}, which these results lack.")
