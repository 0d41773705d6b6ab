"""Pictures of windows and correlations, and the choice of a figure by name."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np

from xpure.errors import InputError
from xpure.names import AUTO_SPECTRA, pair_name
from xpure.outputs.panels import panels
from xpure.outputs.report.spectra_figures import Figure, errors_figure, spectra_figure
from xpure.outputs.report.survey_figures import grid_figure, noise_figure, nulls_figure
from xpure.outputs.report.transfer_figure import transfer_figure
from xpure.records.results import NEEDS_ERRORS, Results
from xpure.records.tables import Image

MOST_CORRELATED_PAIRS = 3
NEEDS = {
    "spectra": "data, realisations or a theory",
    "errors": f"`theory`, and {NEEDS_ERRORS}",
    "correlation": NEEDS_ERRORS,
    "windows": "window_previews.fits",
    "grid": "data, realisations or a theory",
    "nulls": f"data, and enough of {NEEDS_ERRORS}",
    "noise": "`noise: from_splits`",
    "transfer": "a `filter`, `templates` or `remove`",
}


def _windows_figure(name: str, previews: Sequence[Image]) -> Figure:
    """A row for each window set: a scalar window, then W0, W1 and W2 of a pure one."""
    scalar, pure = ([image for image in previews if len(image.values) == n] for n in (1, 3))
    rows, columns = max(len(scalar), len(pure)), bool(scalar) + 3 * bool(pure)
    half = float(previews[0].cards["HALFSIZE"])
    tall = 90 if half == 180 else half
    figure = Figure(
        max(3.1 * columns, 5), (2.1 * tall / half + 0.6) * rows + 0.4, f"{name}: windows"
    )
    for images, offset in ((scalar, 0), (pure, int(bool(scalar)))):
        for row, image in enumerate(images):
            pictures, cards = image.values, image.cards
            for spin, picture in enumerate(pictures):
                axes = figure.add_subplot(rows, columns, row * columns + offset + spin + 1)
                limit = np.abs(picture).max() or 1
                shown = axes.imshow(
                    np.ma.masked_where(~pictures.any(axis=0), picture),
                    origin="lower",
                    extent=(half, -half, -tall, tall),
                    interpolation="nearest",
                    cmap="RdBu_r" if spin else "viridis",
                    vmin=-limit if spin else min(picture.min(), 0),
                    vmax=limit,
                )
                span = "" if cards["ELL"] == "all" else f", $\\ell$ = {cards['ELL']}"
                axes.set_title(
                    f"{cards['ROLE']}: {'Re ' * bool(spin)}$W_{spin}${span}", fontsize=10
                )
                axes.set_facecolor("0.85")
                figure.colorbar(shown, shrink=0.85)
    return figure


def _correlation_figure(results: Results, formalism: str) -> Figure | None:
    if (source := results.errors_of(formalism)) is None:
        return None
    product = results.tables(formalism, "covariance")
    index = product["INDEX"].columns
    pairs = list(dict.fromkeys(index["PAIR"]))[:MOST_CORRELATED_PAIRS]
    size, bands = np.isin(index["PAIR"], pairs).sum(), index["BAND"].max() + 1
    covariance = product[source].values[:size, :size]
    sigma = np.sqrt(np.diag(covariance))
    sigma = np.where(sigma > 0, sigma, np.inf)
    figure = Figure(7.5, 6.6, f"{formalism}: correlation of band powers")
    axes = figure.add_subplot()
    shown = axes.imshow(
        covariance / np.outer(sigma, sigma), cmap="RdBu_r", vmin=-1, vmax=1, interpolation="nearest"
    )
    figure.colorbar(shown, label="correlation", shrink=0.8)
    starts, several = np.arange(0, size, bands), len(pairs) > 1
    labels = [f"{index['PAIR'][i]} " * several + index["SPECTRUM"][i] for i in starts]
    font: dict[str, Any] = {"fontsize": 7 if several else 10, "parse_math": False}
    axes.set_xticks(starts + (bands - 1) / 2, labels, rotation=90 * several, **font)
    axes.set_yticks(starts + (bands - 1) / 2, labels, **font)
    return figure


def figure_makers(results: Results) -> dict[str, dict[str, Callable[[], Figure | None]]]:
    """By kind and subject. A maker gives None if the results lack what it needs."""
    previews: dict[str, list[Any]] = {}
    for image in results.files.get("window_previews", {}).values():
        previews.setdefault(str(image.cards["MAP"]), []).append(image)
    shown = panels(results)
    filtered = [name for f in results.formalisms for name in results.tables(f, "transfer")]
    by_name, present = {s.name: s for s in shown}, {name for s in shown for name in s.spectra}
    spectra = [name for name in AUTO_SPECTRA if name in present or name[::-1] in present]
    return {
        "spectra": {s.name: partial(spectra_figure, results, s) for s in shown},
        "errors": {s.name: partial(errors_figure, results, s) for s in shown},
        "windows": {name: partial(_windows_figure, name, own) for name, own in previews.items()},
        "correlation": {f: partial(_correlation_figure, results, f) for f in results.formalisms},
        "grid": {name: partial(grid_figure, results, by_name, name) for name in spectra},
        "nulls": {f: partial(nulls_figure, results, f) for f in results.formalisms},
        "noise": {"splits": partial(noise_figure, results)},
        "transfer": {name: partial(transfer_figure, results, name) for name in filtered},
    }


def draw_figure(results: Results, kind: str, subject: Sequence[str]) -> Figure:
    if kind not in NEEDS:
        raise InputError(f"there is no figure {kind!r}. Choose from: {', '.join(NEEDS)}.")
    makers = figure_makers(results)[kind]
    names = ["_x_".join(subject), pair_name(subject[0], subject[-1])] if subject else makers
    found = [makers[name] for name in names if name in makers]
    if makers and not found:
        raise InputError(
            f"there is no {kind} figure of {', '.join(subject)}. Choose from: {', '.join(makers)}."
        )
    figure = next(filter(None, (make() for make in found)), None)
    if figure is None:
        raise InputError(f"a figure of the {kind} needs {NEEDS[kind]}, which these results lack.")
    return figure
