"""Draws a run's figures, and gathers them with its tables in one self-contained page."""

import base64
from collections.abc import Iterable, Iterator, Sequence
from html import escape
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from xpure.figures import plots
from xpure.figures.run_files import RunFiles
from xpure.formats.atomic import atomic_path, write_text
from xpure.formats.result_files import read_corner
from xpure.formats.run_record import read_record

MOST_CORRELATED_PAIRS = 3
LOW_PROBABILITY = 0.01
NEEDS_ERRORS = "This needs a theory, and simulations.count or covariance.probes."
STYLE = """
body { font: 15px/1.5 system-ui, sans-serif; max-width: 1100px; margin: 2em auto; padding: 0 1em }
img { max-width: 100%; display: block; margin: 1em 0 }
h2 { border-bottom: 1px solid #ccc; margin-top: 1.6em }
table { border-collapse: collapse; font-variant-numeric: tabular-nums }
th, td { padding: 2px 14px; text-align: right; border-bottom: 1px solid #e4e4e4 }
th:first-child, td:first-child { text-align: left }
mark { background: #ffd9c2 }
li, pre { overflow-wrap: anywhere; white-space: pre-wrap }
nav a { margin-right: 1em }
"""


def _paragraph(text: str) -> str:
    return f"<p>{escape(text)}</p>"


def _list(items: Iterable[str]) -> str:
    return "<ul>" + "".join(f"<li>{escape(item)}</li>" for item in items) + "</ul>"


def _table(titles: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    """Cells are HTML already."""
    head = "".join(f"<th>{escape(title)}</th>" for title in titles)
    body = "".join("<tr>" + "".join(f"<td>{cell}</td>" for cell in row) + "</tr>" for row in rows)
    return f"<table><tr>{head}</tr>{body}</table>"


def _figures(run: RunFiles) -> Iterator[tuple[str, str, Figure | None]]:
    """(kind, subject, figure)."""
    for name, figure in plots.windows_figures(run.read("window_previews.fits")):
        yield "windows", name, figure
    theory = run.read("theory.fits").get("THEORY", (None,))[0]
    for name, tables in run.tables.items():
        yield "spectra", name, plots.spectra_figure(name, tables, theory, run.header)
        yield "errors", name, plots.errors_figure(name, tables, run.header)
    source = run.header["ERRORS"]
    for formalism in run.formalisms if source != "NONE" else ():
        index, covariance = read_corner(
            run.folder / formalism / "covariance.fits", source, MOST_CORRELATED_PAIRS
        )
        title = f"{formalism}: correlation of band powers ({source.lower().replace('_', ' ')})"
        yield "correlation", formalism, plots.correlation_figure(title, index, covariance)


def _null_tests(run: RunFiles) -> str:
    rows: dict[tuple[str, ...], dict[str, str]] = {}
    note = ""
    for formalism in run.formalisms:
        for table, header in run.read(formalism, "null_tests.fits").values():
            note = (
                f"Over l = {header['ELL_MIN']} to {header['ELL_MAX']}: chi-square / degrees of "
                f"freedom, and the probability to exceed it, marked if under {LOW_PROBABILITY}."
            )
            for name, spectra, against, chi2, dof, pte in zip(*table.values()):
                cell = f"{chi2:.1f} / {dof}, PTE {pte:.2g}"
                key = tuple(escape(str(text)) for text in (name, spectra, against))
                rows.setdefault(key, {})[formalism] = (
                    f"<mark>{cell}</mark>" if pte < LOW_PROBABILITY else cell
                )
    if not rows:
        return _paragraph("None. They need observed maps, and enough realisations or probes.")
    cells = ([*key, *(row.get(f, "") for f in run.formalisms)] for key, row in rows.items())
    return _paragraph(note) + _table(["Maps", "Spectra", "Against", *run.formalisms], cells)


def _angles(run: RunFiles) -> str:
    rows: dict[tuple[str, str], dict[str, str]] = {}
    for formalism in run.formalisms:
        for kind, (table, _) in run.read(formalism, "rotation.fits").items():
            what = "observed" if kind == "OBSERVED" else "realisations: mean and scatter"
            for name, angle, error in zip(*table.values()):
                digits = int(np.clip(1 - np.floor(np.log10(error or 1)), 1, 8))
                rows.setdefault((what, escape(name)), {})[formalism] = (
                    f"{angle:.{digits}f} ± {error:.{digits}f}"
                )
    if not rows:
        return _paragraph(NEEDS_ERRORS)
    cells = (
        [name, what, *(row.get(f, "") for f in run.formalisms)]
        for (what, name), row in rows.items()
    )
    note = (
        "In degrees, for Q + iU → (Q + iU) exp(2iα) in the HEALPix convention. This is the sum of "
        "cosmic birefringence and the instrument's miscalibration."
    )
    return _paragraph(note) + _table(["Map", "Of", *run.formalisms], cells)


def draw_all(folder: Path) -> Path:
    """Write plots/*.png and report.html from a run's files, and return the report's path."""
    run = RunFiles(folder)
    header, record = run.header, read_record(folder)
    images: dict[str, str] = {}
    for kind, subject, figure in _figures(run):
        if figure is not None:
            path = folder / "plots" / f"{kind}_{subject}.png"
            with atomic_path(path) as temporary:
                figure.savefig(temporary, format="png", dpi=100)
            data = base64.b64encode(path.read_bytes()).decode()
            tag = f'<img alt="{escape(f"{kind} of {subject}")}" src="data:image/png;base64,{data}">'
            images[kind] = images.get(kind, "") + tag

    config = folder / "config.yaml"
    settings = config.read_text(encoding="utf-8") if config.exists() else ""
    hidden = len(run.all_tables) - len(run.tables)
    sections = {
        "Warnings": _list(record.warnings) if record and record.warnings else _paragraph("None."),
        "Inputs": _list(record.inputs if record else ())
        + f"<details><summary>The resolved config</summary><pre>{escape(settings)}</pre></details>",
        "Windows": images.get("windows", ""),
        "Spectra": images.get("spectra", "")
        + (_paragraph(f"{hidden} more pairs are in the FITS files.") if hidden else ""),
        "Errors over Fisher": images.get("errors", _paragraph(NEEDS_ERRORS)),
        "Correlation": images.get("correlation", _paragraph(NEEDS_ERRORS)),
        "Null tests": _null_tests(run),
        "Rotation angle": _angles(run),
    }
    title = escape(f"xpure: {folder.resolve().name}")
    summary = (
        f"{header['CREATOR']}, {header['DATE']} UTC. Nside {header['NSIDE']}, l up to "
        f"{header['LMAX']}, {header['NSIMS']} realisations, {header['NPROBES']} probes."
    )
    links = "".join(f'<a href="#s{i}">{name}</a> ' for i, name in enumerate(sections))
    body = "\n".join(
        f'<h2 id="s{i}">{name}</h2>\n{text}' for i, (name, text) in enumerate(sections.items())
    )
    write_text(
        folder / "report.html",
        f'<!DOCTYPE html>\n<html lang="en"><head><meta charset="utf-8"><title>{title}</title>'
        f'<meta name="viewport" content="width=device-width"><style>{STYLE}</style></head>\n'
        f"<body><h1>{title}</h1>{_paragraph(summary)}<nav>{links}</nav>\n{body}</body></html>\n",
    )
    return folder / "report.html"
