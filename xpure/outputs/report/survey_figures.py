"""Figures that sum up many maps: a grid of all pairs, all null tests, and measured noise."""

from typing import Any

import numpy as np
from matplotlib.colors import BoundaryNorm, ListedColormap
from matplotlib.ticker import MaxNLocator

from xpure.inference.null_tests import LOW_PROBABILITY
from xpure.names import CROSS_SPECTRA, pair_name
from xpure.outputs.panels import Panel, rows_of
from xpure.outputs.report.spectra_figures import (
    SYMBOLS,
    THEORY_MARKS,
    Figure,
    draw_band_powers,
    legend,
)
from xpure.records.results import Results

MOST_IN_GRID = 12
MOST_NAMED_ROWS = 130
TEXT: dict[str, Any] = {"fontsize": 9, "parse_math": False}
PTE_STEPS = (0, LOW_PROBABILITY / 10, LOW_PROBABILITY, 0.05, 0.95, 0.99, 1)
PTE_COLOURS = ("#7f2704", "#D55E00", "#fdd0a2", "#dfe5ea", "#c6dbef", "#4292c6")


def grid_figure(results: Results, by_name: dict[str, Panel], spectrum: str) -> Figure | None:
    """Rows are the first map of a pair. Below the diagonal stand ET, BT and BE."""
    names, panels = list(results.maps)[:MOST_IN_GRID], {}
    for i, j in np.ndindex(len(names), len(names)):
        subject = by_name.get(pair_name(names[min(i, j)], names[max(i, j)]))
        own = spectrum if i <= j else spectrum[::-1]
        if subject and own in subject.spectra and (i <= j or own != spectrum):
            panels[i, j] = subject, own
    if not panels:
        return None
    first, size = next(iter(panels.values()))[0], len(names)
    symbol = SYMBOLS[str(results.cards["WEIGHT"])]
    is_mixed = any(subject.what != first.what for subject, _ in panels.values())
    title = f"{spectrum} of all pairs" + f": {first.what}" * (not is_mixed)
    figure = Figure(max(2.1 * size, 7), 1.65 * size + 1, title)
    cells = figure.add_gridspec(size, size)
    for (i, j), (subject, own) in panels.items():
        axes = figure.add_subplot(cells[i, j])
        draw_band_powers(axes, subject, own, is_small=True)
        axes.set_title(f"{names[i]} × {names[j]}" + f"\n{subject.what}" * is_mixed, pad=3, **TEXT)
        axes.tick_params(which="both", labelsize=7, labelbottom=(i + 1, j) not in panels)
        axes.yaxis.get_offset_text().set_fontsize(7)
        axes.xaxis.set_major_locator(MaxNLocator(4))
        axes.grid(alpha=0.2)
        if (i + 1, j) not in panels:
            axes.set_xlabel(r"$\ell$", labelpad=0)
    figure.supylabel(rf"${symbol}$ [$\mu$K$^2$]")
    marks = (
        first.suffix != "_EXPECTED"
        and first.expected(results.formalisms[0], first.spectra[0]) is not None
    )
    legend(figure, first, {"theory through the windows": THEORY_MARKS} if marks else {})
    return figure


def _pte_chart(axes: Any, tests: list[tuple[Any, ...]], title: str) -> Any:
    """A column for each pair or combination, and a row for each kind of test."""
    names = {name: n for n, name in enumerate(dict.fromkeys(test[0] for test in tests))}

    def kind(spectra: str, against: str) -> tuple[str, int]:
        return against, CROSS_SPECTRA.index(spectra) if spectra in CROSS_SPECTRA else -1

    kinds = sorted({kind(*test[1:3]) for test in tests}, reverse=True)
    values = np.full((len(kinds), len(names)), np.nan)
    for name, spectra, against, *_, pte in tests:
        values[kinds.index(kind(spectra, against)), names[name]] = pte
    norm = BoundaryNorm(PTE_STEPS, len(PTE_COLOURS), clip=True)
    colours = ListedColormap(PTE_COLOURS)
    shown = axes.pcolormesh(
        np.ma.masked_invalid(values),
        cmap=colours,
        norm=norm,
        edgecolor="white",
        linewidth=0.5 * (len(names) <= MOST_NAMED_ROWS),
    )
    labels = [f"{CROSS_SPECTRA[n] if n >= 0 else 'all odd'} against {what}" for what, n in kinds]
    axes.set_yticks(np.arange(len(kinds)) + 0.5, labels, fontsize=8)
    step = -(-len(names) // MOST_NAMED_ROWS)
    font = TEXT | {"fontsize": 6.5 if len(names) > 40 else 8}
    axes.set_xticks(np.arange(len(names))[::step] + 0.5, list(names)[::step], rotation=90, **font)
    axes.set_title(title, loc="left", fontsize=10)
    axes.tick_params(length=0)
    return shown


def nulls_figure(results: Results, formalism: str) -> Figure | None:
    tests = rows_of(results, formalism, "null_tests", "NULL_TESTS")
    if not tests:
        return None
    parts = {
        "Pairs": [test for test in tests if "/" not in test[0]],
        "Differences of splits": [test for test in tests if "/" in test[0]],
    }
    parts = {title: own for title, own in parts.items() if own}
    figure = Figure(12, 3.1 * len(parts) + 0.5, f"{formalism}: all {len(tests)} null tests")
    rows = figure.subplots(len(parts), 2, width_ratios=(5, 1), squeeze=False)
    for (title, own), (chart, counts) in zip(parts.items(), rows):
        shown = _pte_chart(chart, own, title)
        counts.hist(
            [test[-1] for test in own], 10, range=(0, 1), color="#8b96a5", edgecolor="white"
        )
        counts.axhline(len(own) / 10, color="black", linewidth=1)
        counts.set(xlabel="PTE", ylabel="tests", xlim=(0, 1))
    figure.colorbar(shown, ax=rows[:, 1], label="PTE", shrink=0.8, aspect=30, format="%g")
    return figure


def noise_figure(results: Results) -> Figure | None:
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
                colour, kept = f"C{index % 10}", slice(2, measured["ELL_MAX"][-1] + 1)
                points = (measured[name] for name in ("ELL", spectrum, f"{spectrum}_ERR"))
                axes.errorbar(*map(np.array, points), fmt=".", color=colour, elinewidth=0.7)
                axes.loglog(smooth["ELL"][kept], smooth[spectrum][kept], color=colour, label=group)
        axes.set(title=titles[spectrum], xlabel=r"$\ell$", ylabel=r"$N_\ell$ [$\mu$K$^2$ sr]")
        axes.grid(alpha=0.2)
    axes.legend(loc="upper left", bbox_to_anchor=(1, 1), frameon=False, ncols=1 + len(groups) // 16)
    return figure
