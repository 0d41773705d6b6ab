"""What filters and templates do: the power that passes, and the E that becomes B."""

from typing import Any

import numpy as np

from xpure.outputs.report.spectra_figures import STYLES, Figure, Style
from xpure.records.results import Results
from xpure.records.tables import Table

LINES: Style = {"markersize": 3.5, "linewidth": 1}
SPECTRUM_STYLES: dict[str, Style] = {
    "TT": {"color": "0.2", "marker": "D"},
    "EE": {"color": "#CC79A7", "marker": "s"},
    "BB": {"color": "#0072B2", "marker": "o"},
}
LEAST_LEAKAGE = 1e-8  # the floor of the logarithmic axis


def _draw_leakage(axes: Any, tables: dict[str, Table]) -> None:
    """Draw the leakage from E to B in each formalism, with the filters and without them."""
    for formalism, table in tables.items():
        if formalism == "hybrid" and "pure" in tables:  # their B is the same
            continue
        filtered = STYLES[formalism] | {"linestyle": "-", "label": formalism}
        unfiltered = STYLES[formalism] | {"linestyle": ":", "label": "unfiltered", "marker": ""}
        for column, style in (("EE_TO_BB", filtered), ("EE_TO_BB_UNFILTERED", unfiltered)):
            leakage = np.abs(table.columns[column]).clip(LEAST_LEAKAGE)
            axes.semilogy(table.columns["ELL"], leakage, **LINES, **style)
    axes.set(title="E → B", ylabel="pseudo-BB of EE, over that of as much BB")


def transfer_figure(results: Results, pair: str) -> Figure:
    """Draw a pair's transfer function in the last formalism, and beside it any leakage to B."""
    files = {formalism: results.tables(formalism, "transfer") for formalism in results.formalisms}
    tables = {formalism: file[pair] for formalism, file in files.items() if file}
    formalism, table = list(tables.items())[-1]
    has_leakage = "EE_TO_BB" in table.columns
    count = 2 if has_leakage else 1
    figure = Figure(5.2 * count + 0.5, 4.2, f"{pair}: filtering ({table.cards['METHOD']})")
    row = figure.subplots(1, count, squeeze=False)[0]
    for spectrum, style in SPECTRUM_STYLES.items():
        if spectrum in table.columns:
            shares = table.columns[spectrum]
            row[0].plot(table.columns["ELL"], shares, label=spectrum, **LINES, **style)
    row[0].set(title=f"Transfer, {formalism}", ylabel="share of the band's own power")
    row[0].set_ylim(0, max(1.05, row[0].get_ylim()[1]))
    if has_leakage:
        _draw_leakage(row[1], tables)
    for axes in row:
        axes.set_xlabel(r"$\ell$")
        axes.grid(alpha=0.2)
        if axes.lines:
            axes.legend(frameon=False)
    return figure
