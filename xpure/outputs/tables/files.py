"""Results as the files of a folder, and back."""

from collections.abc import Iterable, Mapping
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any

import yaml

from xpure.errors import InputError
from xpure.formats.atomic import write_text
from xpure.formats.maps.by_format import open_map, write_map
from xpure.formats.results.fits_tables import header_cards, read_product, write_product
from xpure.formats.results.run_record import Record, read_record
from xpure.formats.text import dump_yaml
from xpure.names import FOLDERS, pair_name
from xpure.records.results import Results
from xpure.records.tables import Cards, SkyMap, Tables

RUN_PRODUCTS = ("theory", "noise", "templates", "window_previews")
FORMALISM_PRODUCTS = (
    "summary", "spectra", "pseudo_spectra", "bandpower_windows", "simulations", "covariance",
    "coupling", "splits", "split_windows", "split_covariance", "null_tests", "rotation",
    "noise_bias", "fit", "transfer",
)  # fmt: skip


def product_paths() -> list[str]:
    return [*(f"{f}/{name}" for f in FOLDERS for name in FORMALISM_PRODUCTS), *RUN_PRODUCTS]


def write_results(results: Results, folder: Path, destination: Path) -> None:
    """Into `folder`, whose files will be moved to `destination`."""
    for name, product in results.files.items():
        formalism = name.rpartition("/")[0]
        cards = {**results.cards, "FORMALSM": formalism} if formalism else results.cards
        write_product(folder / f"{name}.fits", product, cards)
    for name, read in results.window_maps.items():
        grid, w, frame = read()
        columns = (
            {"WINDOW": w.real} if name.endswith("0") else {"REAL": w.real, "IMAGINARY": w.imag}
        )
        path, header = folder / "windows" / f"{name}.fits", header_cards(results.cards)
        write_map(path, grid, columns, header, partial=True, frame=frame)

    def settings(sets: Iterable[Iterable[str]]) -> dict[str, Any]:
        paths = [
            [str(destination / "windows" / f"{name}.fits") for name in own] for own in zip(*sets)
        ]
        return {"kind": "files"} | {f"spin{spin}": own for spin, own in enumerate(paths)}

    if results.window_roles:
        maps = {
            name: {"windows": {role: settings(sets) for role, sets in roles.items()}}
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


def _origins(summary: Tables, data: Tables, settings: Mapping[str, Any]) -> dict[str, str]:
    """The files do not tell mock data from observed ones, but the config beside them does."""
    origins = {}
    for pair in summary:
        name = pair[: len(pair) // 2 - 1]
        if pair == pair_name(name, name):
            keys = settings.get("maps", {}).get(settings.get("splits", {}).get(name, [name])[0])
            origin = "unknown" if keys is None else "observed" if "file" in keys else "mock"
            origins[name] = origin if pair in data else "simulated"
    return origins


def read_results(folder: Path) -> Results:
    products: dict[str, Tables] = {}
    cards: Cards = {}
    for name in product_paths():
        if (folder / f"{name}.fits").exists():
            products[name], own = read_product(folder / f"{name}.fits")
            cards = cards or {key: value for key, value in own.items() if key != "FORMALSM"}
            if own["RUN_ID"] != cards["RUN_ID"]:
                raise InputError(
                    f"{folder / name}.fits belongs to another run than the files beside it. Remove "
                    "it, or wait if a job is writing there."
                )
    formalisms = [name for name in FOLDERS if f"{name}/summary" in products]
    if not formalisms:
        raise InputError(f"{folder} holds no results. Give the output folder of a finished run.")

    config, settings = "", {}
    with suppress(OSError, ValueError, TypeError, yaml.YAMLError):
        config = (folder / "config.yaml").read_text(encoding="utf-8")
        settings = dict(yaml.safe_load(config))
    ordered = [name for name in settings.get("formalisms", ()) if name in formalisms]
    record, first = read_record(folder) or Record("", 0, 0), formalisms[0]
    return Results(
        formalisms=tuple(dict.fromkeys(ordered + formalisms)),
        maps=_origins(products[f"{first}/summary"], products.get(f"{first}/spectra", {}), settings),
        cards=cards,
        files=products,
        window_maps={
            name.removesuffix(".fits"): partial(
                _read_window, folder / "windows" / name, cards["RUN_ID"]
            )
            for name in record.window_files
        },
        warnings=tuple(record.warnings),
        inputs=tuple(record.inputs),
        config=config,
        groups={
            name: tuple(str(table.cards["MEANING"]).partition(" of ")[2].split(", "))
            for name, table in products.get(f"{first}/splits", {}).items()
            if "/" not in name
        },
    )
