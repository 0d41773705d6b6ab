"""The report: the verdict, figures and tables of a run in one self-contained page.

This module prepares plain records, and the templates lay them out. A new section is one template
in templates/sections, and one line in `_sections`.
"""

import base64
from collections.abc import Iterable
from pathlib import Path
from typing import Any, NamedTuple

from xpure.formats.atomic import atomic_path, write_text
from xpure.inference.doubts import doubt_of
from xpure.inference.null_tests import LOW_PROBABILITY
from xpure.names import pair_name
from xpure.outputs.panels import (
    FIT_CAVEAT,
    MEAN,
    Panel,
    angles_of,
    describe_data,
    describe_fit,
    null_tests_of,
    panels_of,
)
from xpure.outputs.report.figures import MOST_CORRELATED_PAIRS, figure_makers
from xpure.outputs.report.rendering import render
from xpure.outputs.report.verdict import verdict
from xpure.outputs.rounding import measured
from xpure.records.results import Results
from xpure.records.tables import Cards

MOST_DRAWN = 10  # figures in a section
GRID_FROM_MAPS = 4  # with so many maps, one grid a spectrum stands for the figures of all pairs
MOST_TABULATED = 50_000  # band powers

# A table with a column for each formalism: by the two labels of a row, and then by formalism.
ByFormalism = dict[tuple[str, str], dict[str, Any]]


class Picture(NamedTuple):
    """A figure as the page holds it: a PNG file in base 64."""

    description: str
    base64: str


class Pictures:
    """Draws figures for the page, and with a `folder` also keeps each as a file."""

    def __init__(self, results: Results, folder: Path | None) -> None:
        self.makers = figure_makers(results)
        self.folder = folder

    def draw(self, kind: str, name: str) -> Picture | None:
        """Draw one figure, or return None if the results lack what it needs."""
        figure = self.makers[kind][name]()
        if figure is None:
            return None
        png = figure.png()
        if self.folder is not None:
            with atomic_path(self.folder / f"{kind}_{name}.png") as temporary:
                temporary.write_bytes(png)
        return Picture(f"{kind} of {name}", base64.b64encode(png).decode())

    def gallery(self, kind: str, names: Iterable[str] | None = None) -> dict[str, Picture]:
        """Draw the figures of these names, by default all, and leave out those that cannot be."""
        if names is None:
            names = self.makers[kind]
        drawn = {name: self.draw(kind, name) for name in names}
        return {name: picture for name, picture in drawn.items() if picture is not None}


def _band_rows(panel: Panel, formalism: str) -> list[list[str]]:
    """Return the text of a table: for each band its range in l, and then each spectrum's value."""
    bands = panel.tables[formalism]
    rows = [[f"{first}–{last}"] for first, last in zip(bands["ELL_MIN"], bands["ELL_MAX"])]
    for spectrum in panel.spectra:
        errors = panel.errors(formalism, spectrum)
        for band, value in enumerate(panel.values(formalism, spectrum)):
            rows[band].append(measured(value, None if errors is None else errors[band]))
    return rows


def _band_powers(results: Results, panels: list[Panel], pictures: Pictures) -> dict[str, Any]:
    """Share out the section's figures and tables among the panels, which come by importance."""
    drawn: dict[str, dict[str, Any]] = {}
    in_grids = len(results.maps) >= GRID_FROM_MAPS
    if in_grids:
        for spectrum in sorted(pictures.makers["grid"], key=lambda name: name != "BB"):
            drawn[f"{spectrum} of all pairs"] = {"grid": pictures.draw("grid", spectrum)}
    only_tabulated = []
    room = MOST_TABULATED
    for panel in panels:
        room -= len(panel.tables) * len(panel.spectra) * len(panel.bands["ELL"])
        tables = {f: _band_rows(panel, f) for f in panel.tables} if room >= 0 else {}
        entry = {"panel": panel, "is_mean": panel.suffix == MEAN, "tables": tables}
        if len(drawn) < MOST_DRAWN and not (in_grids and panel.is_pair):
            drawn[panel.name] = entry | {"picture": pictures.draw("spectra", panel.name)}
        elif tables:
            only_tabulated.append(entry)
    return {"drawn": drawn, "only_tabulated": only_tabulated, "is_cut_short": room < 0}


def _null_tests(results: Results, pictures: Pictures) -> dict[str, Any]:
    """Sort the null tests by pair or combination of splits, and chart them if those are many."""
    splits = results.tables(results.formalisms[0], "splits")
    tested: dict[str, dict[str, Any]] = {}
    cards = None
    for formalism in results.formalisms:
        for test in null_tests_of(results, formalism):
            name = test["PAIR"]
            meaning = splits[name].cards["MEANING"] if name in splits else None
            entry = tested.setdefault(
                name, {"name": name, "meaning": meaning, "failures": 0, "rows": {}}
            )
            entry["rows"].setdefault((test["SPECTRA"], test["AGAINST"]), {})[formalism] = test
            if test["PTE"] < LOW_PROBABILITY:
                entry["failures"] += 1
            cards = results.tables(formalism, "null_tests")["NULL_TESTS"].cards
    charts = pictures.gallery("nulls", results.formalisms[::-1]) if len(tested) > MOST_DRAWN else {}
    return {"tested": list(tested.values()), "cards": cards, "charts": charts}


def _fits(results: Results, pictures: Pictures) -> list[dict[str, Any]]:
    """Return each formalism's table of fitted parameters, with the last formalism first."""
    tables = {f: results.fit(f) for f in results.formalisms[::-1] if results.tables(f, "fit")}
    return [
        {
            "formalism": formalism,
            "table": table,
            "description": describe_fit(table.meta),
            "doubt": doubt_of(results, formalism, "fit", "FIT"),
            "picture": pictures.draw("fit", formalism),
        }
        for formalism, table in tables.items()
    ]


def _angles(results: Results) -> ByFormalism:
    """Return the rotation angles in degrees, by map and by what they were measured from."""
    observed: ByFormalism = {}
    simulated: ByFormalism = {}
    for formalism in results.formalisms:
        for row in angles_of(results, formalism, "OBSERVED"):
            maps = [row["MAP"]] if row["MAP"] in results.maps else results.maps
            cells = observed.setdefault((row["MAP"], describe_data(results, maps)), {})
            cells[formalism] = measured(row["ALPHA"], row["ALPHA_ERR"])
        for row in angles_of(results, formalism, "SIMULATED"):
            cells = simulated.setdefault((row["MAP"], "realisations: mean and scatter"), {})
            cells[formalism] = measured(row["ALPHA_MEAN"], row["ALPHA_STD"])
    return observed | simulated


def _angle_notes(results: Results) -> dict[str, Cards]:
    """Return the header cards of each formalism's observed angles."""
    tables = {f: results.tables(f, "rotation").get("OBSERVED") for f in results.formalisms}
    return {formalism: table.cards for formalism, table in tables.items() if table}


def _sections(results: Results, pictures: Pictures) -> dict[str, str]:
    """Return the HTML of each section by its heading, in the page's order. Some may be empty."""
    panels = panels_of(results)
    if len(panels) > MOST_DRAWN:  # of many pairs, the cross-spectra of single maps come last
        panels.sort(key=lambda panel: panel.is_pair and len(set(panel.maps)) > 1)
    first_panels = [panel.name for panel in panels[:MOST_DRAWN]]
    autos = {pair_name(name, name) for name in results.maps}
    filtered = sorted(pictures.makers["transfer"], key=lambda pair: pair not in autos)
    amplitudes = {name: results.templates(name) for name in results.files.get("templates", {})}

    def section(template: str, **values: object) -> str:
        return render(f"sections/{template}.html", results=results, **values)

    return {
        "Fit": section("fit", fits=_fits(results, pictures), caveat=FIT_CAVEAT),
        "Band powers": section("band_powers", **_band_powers(results, panels, pictures)),
        "Null tests": section("null_tests", **_null_tests(results, pictures)),
        "Rotation angle": section("rotation", angles=_angles(results), notes=_angle_notes(results)),
        "Filters": section("filters", pictures=pictures.gallery("transfer", filtered[:MOST_DRAWN])),
        "Templates": section("amplitudes", amplitudes=amplitudes),
        "Noise": section("noise", pictures=pictures.gallery("noise")),
        "Errors": section("errors", pictures=pictures.gallery("errors", first_panels)),
        "Correlations": section(
            "correlations",
            pictures=pictures.gallery("correlation", results.formalisms[::-1]),
            most_pairs=MOST_CORRELATED_PAIRS,
        ),
        "Windows": section("windows", pictures=pictures.gallery("windows")),
        "Inputs": section("inputs"),
    }


def write_report(results: Results, path: Path, name: str, plots: Path | None = None) -> None:
    """Write the report of the run called `name` as one HTML page, with its figures inside.

    With `plots`, each figure is also written into that folder.
    """
    sections = _sections(results, Pictures(results, plots))
    page = render(
        "page.html",
        name=name,
        cards=results.cards,
        verdict=verdict(results),
        sections={heading: html for heading, html in sections.items() if html},
    )
    write_text(path, page + "\n")
