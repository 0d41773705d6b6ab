"""What filters and templates do: the power that passes, and the E that becomes B."""

from typing import Any

import numpy as np

from xpure.outputs.report.spectra_figures import STYLES, Figure
from xpure.records.results import Results

LINES: dict[str, Any] = {"markersize": 3.5, "linewidth": 1}
SPECTRA = {"TT": ("0.2", "D"), "EE": ("#CC79A7", "s"), "BB": ("#0072B2", "o")}
LEAST_LEAKAGE = 1e-8


def transfer_figure(results: Results, pair: str) -> Figure:
    tables = {f: own[pair] for f in results.formalisms if (own := results.tables(f, "transfer"))}
    formalism, last = list(tables.items())[-1]
    has_b, ell = "EE_TO_BB" in last.columns, last.columns["ELL"]
    figure = Figure(5.2 * (1 + has_b) + 0.5, 4.2, f"{pair}: filtering ({last.cards['METHOD']})")
    panels = figure.subplots(1, 1 + has_b, squeeze=False)[0]
    for name in (name for name in last.columns if name in SPECTRA):
        colour, marker = SPECTRA[name]
        panels[0].plot(ell, last.columns[name], color=colour, marker=marker, label=name, **LINES)
    panels[0].set(title=f"Transfer, {formalism}", ylabel="share of the band's own power")
    panels[0].set_ylim(0, max(1.05, panels[0].get_ylim()[1]))
    for name, table in tables.items() if has_b else ():
        if name != "hybrid" or "pure" not in tables:  # their B is the same
            for column, style, label in (("", "-", name), ("_UNFILTERED", ":", "unfiltered")):
                leakage = np.abs(table.columns[f"EE_TO_BB{column}"]).clip(LEAST_LEAKAGE)
                marks = STYLES[name] | ({"marker": ""} if column else {})
                panels[1].semilogy(ell, leakage, linestyle=style, label=label, **LINES, **marks)
    if has_b:
        panels[1].set(title="E → B", ylabel="pseudo-BB of EE, over that of as much BB")
    for axes in panels:
        axes.set_xlabel(r"$\ell$")
        axes.grid(alpha=0.2)
        if axes.lines:
            axes.legend(frameon=False)
    return figure
