"""The report: the verdict, figures and tables of a run in one self-contained page."""

from collections.abc import Iterable, Mapping
from pathlib import Path

from xpure.formats.atomic import atomic_path, write_text
from xpure.inference.null_tests import LOW_PROBABILITY
from xpure.names import pair_name
from xpure.outputs.panels import (
    FIT_CAVEAT,
    Panel,
    describe_data,
    describe_fit,
    panels,
    rows_of,
)
from xpure.outputs.report import markup
from xpure.outputs.report.figures import MOST_CORRELATED_PAIRS, figure_makers
from xpure.outputs.report.markup import Html, folded, join, measured, note, tag
from xpure.outputs.report.verdict import verdict
from xpure.records.results import Results

MOST_DRAWN = 10
GRID_FROM_MAPS = 4
MOST_TABULATED = 50_000  # band powers
FIT_TITLES = {
    "FIDUCIAL": "Fiducial", "VALUE": "Fitted", "ERROR": "σ", "MEAN": "Mean of realisations",
    "STD": "Their scatter",
}  # fmt: skip
QUANTITIES = {"Dl": "Dℓ = ℓ(ℓ+1)Cℓ/2π", "Cl": "Cℓ"}
CAPTIONS = {
    "errors": "Error bars over the Fisher estimate, which counts the modes in the mask. Above 1, "
    "the window or leakage from E costs precision. Uneven noise can bring it below 1.",
    "windows": "The weights on the sky, with axes in degrees, north up and east left. Grey is "
    "unobserved. Where windows change with the band, these are the first two bands and the last.",
    "correlation": "Correlation between band powers, from the covariance behind the error bars. "
    f"Bands run from low to high ℓ within each spectrum. At most {MOST_CORRELATED_PAIRS} pairs "
    "are shown.",
    "grid": "Each panel has the band powers of one pair, with their 1σ errors. In a mixed "
    "spectrum, the first letter is the first map's. An open arrowhead is beyond the axis.",
    "nulls": "The probability to exceed each χ². Orange is a poor fit, and blue suggests errors "
    "that are too large. The histograms should be flat, up to tests that fail together.",
    "transfer": "What filters and templates leave of each band's power, and how much E they turn "
    "into B. The band powers are corrected for both, but their errors are larger for it.",
    "noise": "Points are measured, and lines are the smooth models behind the errors. Both are at "
    "the weighted depth of the mask.",
}


class _Pictures:
    """Draws figures for the page, and with a `folder` also keeps each as a file."""

    def __init__(self, results: Results, folder: Path | None) -> None:
        self.makers, self.folder = figure_makers(results), folder

    def one(self, kind: str, name: str, caption: str | None = None) -> Html:
        figure = self.makers[kind][name]()
        if figure is None:
            return Html()
        png = figure.png()
        if self.folder is not None:
            with atomic_path(self.folder / f"{kind}_{name}.png") as temporary:
                temporary.write_bytes(png)
        return markup.picture(png, f"{kind} of {name}", caption or CAPTIONS[kind])

    def section(self, kind: str, names: Iterable[str] | None = None) -> Html:
        drawn = {
            name: self.one(kind, name) for name in (self.makers[kind] if names is None else names)
        }
        return _first_open({name: html for name, html in drawn.items() if html})


def _first_open(parts: Mapping[str, Html]) -> Html:
    if len(parts) == 1:
        return join(*parts.values())
    return join(
        *(
            folded(tag("strong", name), html, is_open=not n)
            for n, (name, html) in enumerate(parts.items())
        )
    )


def _spectra_caption(subject: Panel) -> str:
    first = next(iter(subject.tables)), subject.spectra[0]
    has_errors = any(subject.errors_from.values())
    has_theory = subject.expected(*first) is not None
    text = (
        f"Band powers of {subject.name}: {subject.what}"
        + ", with the 1σ errors of one sky" * has_errors
        + ". "
    )
    if has_theory and subject.suffix != "_EXPECTED":
        text += (
            "Dashes are the theory seen through each estimator's band-power windows: compare with "
            "those, not with the grey curve. "
        )
        unit = "errors of the mean" if subject.suffix else "error bars"
        text += f"Strips show the difference in {unit}, shaded to ±2. " * has_errors
    return (
        text
        + "Formalisms stand side by side in each band. " * (len(subject.tables) > 1)
        + "An open arrowhead is a point beyond the axis."
    )


def _band_table(results: Results, subject: Panel, formalism: str) -> Html:
    bands = subject.tables[formalism]
    columns = [[f"{a}–{b}" for a, b in zip(bands["ELL_MIN"], bands["ELL_MAX"])]]
    for spectrum in subject.spectra:
        values, errors = subject.values(formalism, spectrum), subject.errors(formalism, spectrum)
        columns.append(
            [measured(v, None if errors is None else errors[b]) for b, v in enumerate(values)]
        )
    is_open = formalism == results.formalisms[-1]
    quantity = QUANTITIES[str(results.cards["WEIGHT"])]
    title = f"Table, {formalism}: {quantity} in µK², {subject.what}"
    return folded(title, markup.table(["ℓ", *subject.spectra], zip(*columns)), is_open=is_open)


def _band_powers(results: Results, ranked: list[Panel], pictures: _Pictures) -> Html:
    drawn, others, room = dict[str, Html](), [], MOST_TABULATED
    in_grids = len(results.maps) >= GRID_FROM_MAPS
    if in_grids:
        spectra = sorted(pictures.makers["grid"], key=lambda name: name != "BB")
        drawn = {f"{name} of all pairs": pictures.one("grid", name) for name in spectra}
    pairs = {pair_name(*pair) for pair in results.pairs}
    for subject in ranked:
        room -= len(subject.tables) * len(subject.spectra) * len(subject.bands["ELL"])
        tables = [_band_table(results, subject, f) for f in subject.tables if room >= 0]
        if len(drawn) < MOST_DRAWN and not (in_grids and subject.name in pairs):
            drawn[subject.name] = join(
                pictures.one("spectra", subject.name, _spectra_caption(subject)), *tables
            )
        elif tables:
            others.append(folded(subject.name, *tables))
    return join(
        _first_open(drawn),
        folded(f"The tables of {len(others)} pairs", *others) if others else "",
        note("The tables that do not fit in this page are in the FITS files.") if room < 0 else "",
    )


def _by_formalism(
    results: Results, titles: list[str], rows: Mapping[tuple[str, ...], Mapping[str, object]]
) -> Html:
    cells = ([*key, *(row.get(f, "") for f in results.formalisms)] for key, row in rows.items())
    return markup.table([*titles, *results.formalisms], cells)


def _null_tests(results: Results, pictures: _Pictures) -> Html:
    by_name: dict[str, dict[tuple[str, ...], dict[str, object]]] = {}
    failures: dict[str, int] = {}
    for formalism in results.formalisms:
        for name, spectra, against, chi2, dof, pte in rows_of(
            results, formalism, "null_tests", "NULL_TESTS"
        ):
            text, fails = f"{chi2:.1f} / {dof}, PTE {pte:.2g}", pte < LOW_PROBABILITY
            row = by_name.setdefault(name, {}).setdefault((spectra, against), {})
            row[formalism] = tag("mark", text) if fails else text
            failures[name] = failures.get(name, 0) + fails
            cards = results.tables(formalism, "null_tests")["NULL_TESTS"].cards
    if not by_name:
        return Html()
    parts = [
        note(
            f"χ² over ℓ = {cards['ELL_MIN']} to {cards['ELL_MAX']}, its degrees of freedom, and "
            f"the probability to exceed it (PTE), marked if under {LOW_PROBABILITY}. Tests that "
            "share maps or spectra are correlated, so failures come in groups."
        )
    ]
    splits, passing = results.tables(results.formalisms[0], "splits"), list[Html]()
    for name, rows in by_name.items():
        meaning = f", {splits[name].cards['MEANING']}" if name in splits else ""
        outcome = tag("mark", f"{failures[name]} failed") if failures[name] else "all pass"
        table = _by_formalism(results, ["Spectra", "Against"], rows)
        fold = folded(
            join(tag("strong", name), meaning, ": ", outcome), table, is_open=len(by_name) == 1
        )
        (parts if failures[name] or len(by_name) <= MOST_DRAWN else passing).append(fold)
    if len(by_name) > MOST_DRAWN:
        failing = [folded(f"{len(parts) - 1} with a failed test", *parts[1:])] * (len(parts) > 1)
        parts = [pictures.section("nulls", results.formalisms[::-1]), parts[0], *failing]
    return join(*parts, folded(f"{len(passing)} that pass all", *passing) if passing else "")


def _fits(results: Results) -> Html:
    parts = []
    for formalism in results.formalisms[::-1]:
        if results.tables(formalism, "fit"):
            fit = results.fit(formalism)
            titles = [name for name in FIT_TITLES if name in fit.columns]
            rows = ([name, *(f"{x:.3g}" for x in row)] for name, *row in fit["PARAMETER", *titles])
            table = markup.table([formalism, *map(FIT_TITLES.__getitem__, titles)], rows)
            parts += [table, note(describe_fit(fit.meta))]
    return join(*parts, note(FIT_CAVEAT)) if parts else Html()


def _angles(results: Results) -> Html:
    rows: dict[tuple[str, ...], dict[str, object]] = {}
    for kind, what in (("OBSERVED", None), ("SIMULATED", "realisations: mean and scatter")):
        for formalism in results.formalisms:
            angles = rows_of(results, formalism, "rotation", kind)
            for name, angle, error in angles if len(results.maps) > 1 else angles[:1]:
                maps = [name] if name in results.maps else results.maps
                origin = what or describe_data(results, maps)
                rows.setdefault((name, origin), {})[formalism] = measured(angle, error)
    explanation = note(
        "In degrees, for Q + iU → (Q + iU) exp(2iα) in the HEALPix convention. This is the sum of "
        "cosmic birefringence and the instrument's miscalibration."
    )
    return join(explanation, _by_formalism(results, ["Map", "From"], rows)) if rows else Html()


def _templates(results: Results) -> Html:
    tables = {}
    for name in results.files.get("templates", {}):
        rows = ((*row[:2], f"{row[2]:.5g}") for row in results.templates(name))
        tables[name] = markup.table(["Template", "Field", f"Amplitude in {name}"], rows)
    return _first_open(tables)


def write_report(results: Results, path: Path, name: str, plots: Path | None = None) -> None:
    """With `plots`, each figure is also written into that folder."""
    pictures = _Pictures(results, plots)
    # Of many pairs, the cross-spectra of single maps come last.
    ranked = panels(results)
    if len(ranked) > MOST_DRAWN:
        ranked.sort(key=lambda s: s.maps[0] != s.maps[1] and s.name == pair_name(*s.maps[:2]))
    autos = {pair_name(name, name) for name in results.maps}
    filtered = sorted(pictures.makers["transfer"], key=lambda pair: pair not in autos)
    sections = {
        "Fit": _fits(results),
        "Band powers": _band_powers(results, ranked, pictures),
        "Null tests": _null_tests(results, pictures),
        "Rotation angle": _angles(results),
        "Filters": pictures.section("transfer", filtered[:MOST_DRAWN]),
        "Templates": _templates(results),
        "Noise": pictures.section("noise"),
        "Errors": pictures.section("errors", (subject.name for subject in ranked[:MOST_DRAWN])),
        "Correlations": pictures.section("correlation", results.formalisms[::-1]),
        "Windows": pictures.section("windows"),
        "Inputs": join(
            markup.bullets(results.inputs),
            folded("The resolved config", tag("pre", results.config)),
        ),
    }
    sections = {title: html for title, html in sections.items() if html}
    cards, title = results.cards, f"xpure: {name}"
    date = str(cards["DATE"]).replace("T", " ")
    write_text(
        path,
        markup.page(
            title,
            tag("h1", title),
            note(f"{cards['CREATOR']}, {date} UTC, run {cards['RUN_ID']}"),
            verdict(results),
            tag(
                "nav",
                *(
                    join(tag("a", heading, href=f"#s{n}"), " ")
                    for n, heading in enumerate(sections)
                ),
            ),
            *(
                join(tag("h2", heading, id=f"s{n}"), html, Html("\n"))
                for n, (heading, html) in enumerate(sections.items())
            ),
        ),
    )
