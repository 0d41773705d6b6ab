"""Results as the files of a folder, and back."""

from collections.abc import Iterable, Mapping
from contextlib import suppress
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import yaml

from xpure.errors import InputError
from xpure.formats.atomic import write_text
from xpure.formats.maps.by_format import open_map, write_map
from xpure.formats.results.fits_tables import header_cards, read_tables, write_tables
from xpure.formats.results.run_record import Record, read_record
from xpure.formats.text import dump_yaml
from xpure.names import FORMALISMS
from xpure.outputs.tables import format1
from xpure.outputs.tables.model_file import model_tables, read_model
from xpure.records.results import Results
from xpure.records.tables import Cards, SkyMap, Tables

RUN_FILES = ("model", "theory", "noise", "templates", "window_previews")
FORMALISM_FILES = (
    "summary", "spectra", "pseudo_spectra", "bandpower_windows", "simulations", "covariance",
    "coupling", "splits", "split_windows", "split_covariance", "null_tests", "rotation",
    "noise_bias", "fit", "best_fit", "transfer",
)  # fmt: skip
# Of all FITS files that results may have, without their ending.
FILE_PATHS = (*(f"{f}/{name}" for f in FORMALISMS for name in FORMALISM_FILES), *RUN_FILES)


def write_files(files: Mapping[str, Tables], cards: Cards, folder: Path) -> None:
    """Write FITS files, such as hybrid/spectra.fits, with these cards in every header."""
    for path, tables in files.items():
        formalism = path.rpartition("/")[0]
        stamped = {**cards, "FORMALSM": formalism} if formalism else cards
        write_tables(folder / f"{path}.fits", tables, stamped)


def write_results(results: Results, folder: Path, destination: Path) -> None:
    """Write all of a run's results into `folder`, whose files will be moved to `destination`."""
    assert results.model is not None
    write_files({**results.files, "model": model_tables(results.model)}, results.cards, folder)
    for name, read in results.window_maps.items():
        grid, window, frame = read()
        columns = {"WINDOW": window.real}
        if np.iscomplexobj(window):
            columns = {"REAL": window.real, "IMAGINARY": window.imag}
        path = folder / "windows" / f"{name}.fits"
        write_map(path, grid, columns, header_cards(results.cards), partial=True, frame=frame)

    def window_keys(sets: Iterable[Iterable[str]]) -> dict[str, Any]:
        return {"kind": "files"} | {
            f"spin{spin}": [str(destination / "windows" / f"{name}.fits") for name in names]
            for spin, names in enumerate(zip(*sets))
        }

    if results.window_roles:
        maps = {
            name: {"windows": {role: window_keys(sets) for role, sets in roles.items()}}
            for name, roles in results.window_roles.items()
        }
        write_text(folder / "windows" / "windows.yaml", dump_yaml({"maps": maps}))


def _read_window(path: Path, run_id: object) -> SkyMap:
    file = open_map(path, "a saved window", None, "spin window")
    if file.cards.get("RUN_ID") != run_id:
        raise InputError(
            f"{path} belongs to another run than these results. Load the folder again."
        )
    grid, values = file.nonzero(file.columns)
    return SkyMap(grid, values[0] if len(values) == 1 else values[0] + 1j * values[1], file.frame)


def read_results(folder: Path) -> Results:
    """Read the results that this or any earlier release wrote into a folder."""
    files: dict[str, Tables] = {}
    cards: Cards = {}
    for path in (path for path in FILE_PATHS if (folder / f"{path}.fits").exists()):
        files[path], stated = read_tables(folder / f"{path}.fits")
        cards = cards or {key: value for key, value in stated.items() if key != "FORMALSM"}
        if stated["RUN_ID"] != cards["RUN_ID"]:
            raise InputError(
                f"{folder / path}.fits belongs to another run than the files beside it. Remove "
                "it, or wait if a job is writing there."
            )
    formalisms = [name for name in FORMALISMS if f"{name}/summary" in files]
    if not formalisms:
        raise InputError(f"{folder} holds no results. Give the output folder of a finished run.")
    config, settings = "", {}
    with suppress(OSError, ValueError, TypeError, yaml.YAMLError):
        config = (folder / "config.yaml").read_text(encoding="utf-8")
        settings = dict(yaml.safe_load(config))
    ordered = [name for name in settings.get("formalisms", ()) if name in formalisms]
    record = read_record(folder) or Record("", 0, 0)
    results = Results(
        formalisms=tuple(dict.fromkeys(ordered + formalisms)),
        maps={},
        cards=cards,
        files={path: tables for path, tables in files.items() if path != "model"},
        window_maps={
            Path(name).stem: partial(_read_window, folder / "windows" / name, cards["RUN_ID"])
            for name in record.window_files
        },
        warnings=tuple(record.warnings),
        inputs=tuple(record.inputs),
        config=config,
        inference_warnings=tuple(record.inference_warnings),
        folder=folder,
        settings_key=record.settings,
    )
    if "model" not in files:
        return format1.completed(results, settings)
    model = read_model(files["model"], cards)
    return replace(results, maps=model.origins, groups=model.groups, model=model)
