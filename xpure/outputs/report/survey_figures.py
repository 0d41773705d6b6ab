"""Figures that sum up many maps: a grid of all pairs, all null tests, and measured noise."""

import math
from typing import Any

import numpy as np
from matplotlib.colors import BoundaryNorm, ListedColormap
from matplotlib.ticker import MaxNLocator

from xpure.inference.null_tests import LOW_PROBABILITY
from xpure.names import CROSS_SPECTRA, pair_name
from xpure.outputs.panels import Panel, Row, null_tests_of
from xpure.outputs.report.spectra_figures import (
    POWER_LABELS,
    THEORY_MARKS,
    Figure,
    add_legend,
    draw_band_powers,
)
from xpure.records.results import Results

MOST_IN_GRID = 12  # maps
MOST_NAMED_COLUMNS = 130  # in a chart of null tests
PTE_STEPS = (0, LOW_PROBABILITY / 10, LOW_PROBABILITY, 0.05, 0.95, 0.99, 1)
PTE_COLOURS = ("#7f2704", "#D55E00", "#fdd0a2", "#dfe5ea", "#c6dbef", "#4292c6")
ALL_ODD = "all odd"  # the joint test of the odd-parity spectra
TESTED_SPECTRA = (ALL_ODD, *CROSS_SPECTRA)


def grid_figure(results: Results, panels: dict[str, Panel], spectrum: str) -> Figure | None:
    """Draw one spectrum of all pairs of maps, or return None if no pair has it.

    Rows are the first map of a pair. Below the diagonal stand ET, BT and BE.
    """
    names = list(results.maps)[:MOST_IN_GRID]
    size = len(names)
    cells = {}
    for row, column in np.ndindex(size, size):
        panel = panels.get(pair_name(names[min(row, column)], names[max(row, column)]))
        shown = spectrum if row <= column else spectrum[::-1]
        is_repeat = row > column and shown == spectrum
        if panel is not None and shown in panel.spectra and not is_repeat:
            cells[row, column] = panel, shown
    if not cells:
        return None
    first, _ = next(iter(cells.values()))
    is_mixed = any(panel.description != first.description for panel, _ in cells.values())
    title = f"{spectrum} of all pairs" + ("" if is_mixed else f": {first.description}")
    figure = Figure(max(2.1 * size, 7), 1.65 * size + 1, title)
    layout = figure.add_gridspec(size, size)
    for (row, column), (panel, shown) in cells.items():
        axes = figure.add_subplot(layout[row, column])
        draw_band_powers(axes, panel, shown, is_small=True)
        title = f"{names[row]} × {names[column]}" + (f"\n{panel.description}" if is_mixed else "")
        axes.set_title(title, pad=3, fontsize=9, parse_math=False)
        is_lowest = (row + 1, column) not in cells
        axes.tick_params(which="both", labelsize=7, labelbottom=is_lowest)
        axes.yaxis.get_offset_text().set_fontsize(7)
        axes.xaxis.set_major_locator(MaxNLocator(4))
        axes.grid(alpha=0.2)
        if is_lowest:
            axes.set_xlabel(r"$\ell$", labelpad=0)
    figure.supylabel(POWER_LABELS[str(results.cards["WEIGHT"])])
    others = {"theory through the windows": THEORY_MARKS} if first.has_theory else {}
    add_legend(figure, first, others)
    return figure


def _kind_of(test: Row) -> tuple[str, int]:
    """Return what a test is against, and the place of its spectra in TESTED_SPECTRA."""
    spectra = test["SPECTRA"] if test["SPECTRA"] in CROSS_SPECTRA else ALL_ODD
    return test["AGAINST"], TESTED_SPECTRA.index(spectra)


def _draw_pte_chart(axes: Any, tests: list[Row], title: str) -> Any:
    """Colour a cell by the PTE of each test, and return the mesh for a colour bar.

    There is a column for each pair or combination of splits, and a row for each kind of test.
    """
    names = list(dict.fromkeys(test["PAIR"] for test in tests))
    column_of = {name: column for column, name in enumerate(names)}
    kinds = sorted(set(map(_kind_of, tests)), reverse=True)
    pte = np.full((len(kinds), len(names)), np.nan)
    for test in tests:
        pte[kinds.index(_kind_of(test)), column_of[test["PAIR"]]] = test["PTE"]
    mesh = axes.pcolormesh(
        np.ma.masked_invalid(pte),
        cmap=ListedColormap(PTE_COLOURS),
        norm=BoundaryNorm(PTE_STEPS, len(PTE_COLOURS), clip=True),
        edgecolor="white",
        linewidth=0.5 if len(names) <= MOST_NAMED_COLUMNS else 0,
    )
    labels = [f"{TESTED_SPECTRA[place]} against {against}" for against, place in kinds]
    axes.set_yticks(np.arange(len(kinds)) + 0.5, labels, fontsize=8)
    step = math.ceil(len(names) / MOST_NAMED_COLUMNS)
    axes.set_xticks(
        np.arange(0, len(names), step) + 0.5,
        names[::step],
        rotation=90,
        fontsize=6.5 if len(names) > 40 else 8,
        parse_math=False,
    )
    axes.set_title(title, loc="left", fontsize=10)
    axes.tick_params(length=0)
    return mesh


def nulls_figure(results: Results, formalism: str) -> Figure | None:
    """Draw the PTE of all null tests as charts and histograms, if there are any."""
    all_tests = null_tests_of(results, formalism)
    if not all_tests:
        return None
    # Only differences have a slash in their name, as in "sky/DIFF_1_2".
    parts = {
        "Pairs": [test for test in all_tests if "/" not in test["PAIR"]],
        "Differences of splits": [test for test in all_tests if "/" in test["PAIR"]],
    }
    parts = {title: tests for title, tests in parts.items() if tests}
    figure = Figure(12, 3.1 * len(parts) + 0.5, f"{formalism}: all {len(all_tests)} null tests")
    rows = figure.subplots(len(parts), 2, width_ratios=(5, 1), squeeze=False)
    for (title, tests), (chart, histogram) in zip(parts.items(), rows):
        mesh = _draw_pte_chart(chart, tests, title)
        histogram.hist(
            [test["PTE"] for test in tests], 10, range=(0, 1), color="#8b96a5", edgecolor="white"
        )
        histogram.axhline(len(tests) / 10, color="black", linewidth=1)
        histogram.set(xlabel="PTE", ylabel="tests", xlim=(0, 1))
    figure.colorbar(mesh, ax=rows[:, 1], label="PTE", shrink=0.8, aspect=30, format="%g")
    return figure


def noise_figure(results: Results) -> Figure | None:
    """Draw each group's measured N_l and its smooth model, if the noise came from splits."""
    tables = results.files.get("noise", {})
    groups = [name.removesuffix("/MEASURED") for name in tables if name.endswith("/MEASURED")]
    if not groups:
        return None
    titles = {"TT": "T", "BB": "E and B"}
    spectra = [s for s in titles if any(s in results.noise(group).columns for group in groups)]
    figure = Figure(5.5 * len(spectra) + 2, 4.5, "Noise of one split, on average over its group")
    for spectrum, axes in zip(spectra, figure.subplots(1, len(spectra), squeeze=False)[0]):
        for index, group in enumerate(groups):
            smooth, measured = results.noise(group), results.noise(f"{group}/MEASURED")
            if spectrum in smooth.columns:
                colour = f"C{index % 10}"
                axes.errorbar(
                    np.array(measured["ELL"]),
                    np.array(measured[spectrum]),
                    np.array(measured[f"{spectrum}_ERR"]),
                    fmt=".",
                    color=colour,
                    elinewidth=0.7,
                )
                curve = smooth[2 : measured["ELL_MAX"][-1] + 1]
                axes.loglog(curve["ELL"], curve[spectrum], color=colour, label=group)
        axes.set(title=titles[spectrum], xlabel=r"$\ell$", ylabel=r"$N_\ell$ [$\mu$K$^2$ sr]")
        axes.grid(alpha=0.2)
    axes.legend(loc="upper left", bbox_to_anchor=(1, 1), frameon=False, ncols=1 + len(groups) // 16)
    return figure
