"""The band powers that were fitted, beside the best fit and over their residuals."""

import numpy as np

from xpure.outputs.report.spectra_figures import (
    POINTS,
    POWER_LABELS,
    STYLES,
    Figure,
    Style,
    axes_by_name,
    draw_residuals,
)
from xpure.records.results import Results

MOST_PAIRS = 9
BEST_FIT: Style = {"color": "black", "linewidth": 1}


def fit_figure(results: Results, formalism: str) -> Figure | None:
    """Draw the BB of each fitted pair, or of those that fit worst. A forecast has no figure."""
    if not results.tables(formalism, "best_fit"):
        return None
    table = results.tables(formalism, "best_fit")["BEST_FIT"].columns
    pulls = (table["BB"] - table["BB_FIT"]) / np.where(table["BB_ERR"] > 0, table["BB_ERR"], np.inf)
    rows = {name: table["PAIR"] == name for name in dict.fromkeys(table["PAIR"])}
    worst = sorted(rows, key=lambda name: -np.sum(pulls[rows[name]] ** 2))[:MOST_PAIRS]
    title = f"{formalism}: BB and the best fit"
    if len(worst) < len(rows):
        title += f", for the {len(worst)} of {len(rows)} pairs that it fits worst"
    figure, stacks = axes_by_name(title, [name for name in rows if name in worst], strips=True)
    for name, (axes, strip) in stacks.items():
        ell, bb, error, best = (table[c][rows[name]] for c in ("ELL", "BB", "BB_ERR", "BB_FIT"))
        points = axes.errorbar(ell, bb, error, elinewidth=1, **POINTS, **STYLES[formalism])
        (line,) = axes.plot(ell, best, **BEST_FIT)
        axes.set_ylabel(POWER_LABELS[str(results.cards["WEIGHT"])])
        draw_residuals(strip, {formalism: ell}, {formalism: pulls[rows[name]]})
    labels = ["data", "best fit, through the windows"]
    figure.legend([points, line], labels, loc="outside lower center", ncols=2, frameon=False)
    return figure
