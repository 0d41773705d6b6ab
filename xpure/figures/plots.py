"""Figures of spectra, errors, windows and correlations."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, NullFormatter

from xpure.arrays import Array
from xpure.estimator.names import CROSS_SPECTRA
from xpure.formats.result_files import Table

# Told apart with any colour vision, and by their markers in grey.
STYLES: dict[str, dict[str, Any]] = {
    "standard": {"color": "#D55E00", "marker": "s"},
    "pure": {"color": "#009E73", "marker": "^"},
    "hybrid": {"color": "#0072B2", "marker": "o"},
}
SYMBOLS = {"Dl": r"D_\ell", "Cl": r"C_\ell"}
SIGMA_SUFFIXES = {"MONTE_CARLO": "_STD", "TRACE": "_TRACE"}


def _panels(title: str, table: Table) -> tuple[Figure, dict[str, Any]]:
    spectra = [s for s in CROSS_SPECTRA if any(column.startswith(s) for column in table)]
    columns = min(len(spectra), 3)
    rows = -(-len(spectra) // columns)
    figure = Figure(figsize=(max(4.1 * columns, 7), 3 * rows + 0.6), layout="constrained")
    figure.suptitle(title, parse_math=False)
    panels = {s: figure.add_subplot(rows, columns, i) for i, s in enumerate(spectra, 1)}
    for spectrum, axes in panels.items():
        axes.set(title=spectrum, xlabel=r"$\ell$")
        axes.grid(alpha=0.25)
    return figure, panels


def _legend(figure: Figure) -> None:
    handles, labels = figure.axes[0].get_legend_handles_labels()
    figure.legend(handles, labels, loc="outside lower center", ncols=5, frameon=False)


def spectra_figure(
    name: str, tables: Mapping[str, Table], theory: Table | None, header: Mapping[str, Any]
) -> Figure | None:
    first = next(iter(tables.values()))
    kinds = {"": "observed", "_MEAN": "mean of the realisations", "_EXPECTED": "expected"}
    suffix = next((k for k in kinds if any(s + k in first for s in CROSS_SPECTRA)), None)
    if suffix is None:
        return None
    sigma = SIGMA_SUFFIXES.get(header["ERRORS"])
    figure, panels = _panels(
        f"{name}: {kinds[suffix]}" + (", with the errors of one sky" if sigma else ""), first
    )
    width = first["ELL_MAX"] - first["ELL_MIN"] + 1
    for spectrum, axes in panels.items():
        if theory is not None:
            ell = np.arange(first["ELL_MIN"][0], first["ELL_MAX"][-1] + 1)
            curve = theory[spectrum if spectrum in theory else spectrum[::-1]][ell]
            shape = ell * (ell + 1) / (2 * np.pi) if header["WEIGHT"] == "Dl" else 1
            axes.plot(ell, curve * shape, color="0.2", linewidth=1, label="theory")
        for index, (formalism, table) in enumerate(tables.items()):
            axes.errorbar(
                table["ELL"] + 0.2 * width * (index - (len(tables) - 1) / 2),
                table[spectrum + suffix],
                table[spectrum + sigma] if sigma else None,
                linestyle="none",
                markersize=3,
                elinewidth=1,
                label=formalism,
                **STYLES[formalism],
            )
        axes.set_ylabel(rf"${SYMBOLS[header['WEIGHT']]}$ [$\mu$K$^2$]")
    _legend(figure)
    return figure


def errors_figure(
    name: str, tables: Mapping[str, Table], header: Mapping[str, Any]
) -> Figure | None:
    first, sigma = next(iter(tables.values())), SIGMA_SUFFIXES.get(header["ERRORS"])
    if sigma is None or not any(column.endswith("_FISHER") for column in first):
        return None
    figure, panels = _panels(f"{name}: error bars over the Fisher estimate", first)
    for spectrum, axes in panels.items():
        fisher = first[f"{spectrum}_FISHER"]
        known = fisher > 0
        ratios = {f: table[spectrum + sigma][known] / fisher[known] for f, table in tables.items()}
        axes.axhline(1, color="0.2", linewidth=1, label="Fisher")
        for formalism, ratio in ratios.items():
            axes.plot(
                first["ELL"][known],
                ratio,
                markersize=3,
                linewidth=1,
                label=formalism,
                **STYLES[formalism],
            )
        axes.set_ylabel(r"$\sigma$ / $\sigma_\mathrm{Fisher}$")
        if max(ratio.max(initial=0) for ratio in ratios.values()) > 5:
            axes.set_yscale("log")
            axes.yaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
            axes.yaxis.set(major_formatter="{x:g}", minor_formatter=NullFormatter())
    _legend(figure)
    return figure


def windows_figures(
    previews: Mapping[str, tuple[Array, Mapping[str, Any]]],
) -> Iterator[tuple[str, Figure]]:
    """For each map, a row for each pure window set: a scalar window, then W0, W1 and W2."""
    for name in dict.fromkeys(header["MAP"] for _, header in previews.values()):
        own = [
            (pictures, header) for pictures, header in previews.values() if header["MAP"] == name
        ]
        scalar = [entry for entry in own if len(entry[0]) == 1]
        pure = [entry for entry in own if len(entry[0]) == 3]
        rows, columns = max(len(scalar), len(pure)), bool(scalar) + 3 * bool(pure)
        half = own[0][1]["HALFSIZE"]
        tall = 90 if half == 180 else half
        figure = Figure(
            figsize=(max(3.4 * columns, 5), (2.3 * tall / half + 0.6) * rows + 0.4),
            layout="constrained",
        )
        figure.suptitle(f"{name}: windows (axes in degrees)", parse_math=False)
        for entries, offset in ((scalar, 0), (pure, int(bool(scalar)))):
            for row, (pictures, header) in enumerate(entries):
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
                    span = "" if header["ELL"] == "all" else f", $\\ell$ = {header['ELL']}"
                    axes.set_title(
                        f"{header['ROLE']}: {'Re ' * bool(spin)}$W_{spin}${span}", fontsize=10
                    )
                    axes.set_facecolor("0.85")
                    figure.colorbar(shown, shrink=0.85)
        yield name, figure


def correlation_figure(title: str, index: Table, covariance: Array) -> Figure:
    sigma = np.sqrt(np.diag(covariance))
    sigma = np.where(sigma > 0, sigma, np.inf)
    figure = Figure(figsize=(7.5, 6.6), layout="constrained")
    axes = figure.add_subplot()
    axes.set_title(title, parse_math=False)
    shown = axes.imshow(
        covariance / np.outer(sigma, sigma), cmap="RdBu_r", vmin=-1, vmax=1, interpolation="nearest"
    )
    figure.colorbar(shown, label="correlation", shrink=0.8)
    starts, size = np.flatnonzero(index["BAND"] == 0), index["BAND"].max() + 1
    several = len(set(index["PAIR"])) > 1
    labels = [f"{index['PAIR'][i]} " * several + index["SPECTRUM"][i] for i in starts]
    font: dict[str, Any] = {"fontsize": 7 if several else 10, "parse_math": False}
    axes.set_xticks(starts + (size - 1) / 2, labels, rotation=90 * several, **font)
    axes.set_yticks(starts + (size - 1) / 2, labels, **font)
    return figure
