"""The covariance CONDITIONED, which inference makes from two that a run has stored."""

from collections.abc import Collection, Mapping
from dataclasses import replace

import numpy as np

from xpure.covariance.conditioning import FEWEST_REALISATIONS, conditioned
from xpure.errors import InputError
from xpure.records.model import Model
from xpure.records.results import Results
from xpure.records.tables import POWER_UNIT, SIGMA_SUFFIXES, Entry, Image, Table, Tables

KIND = "CONDITIONED"
SHAPES = ("EXACT", "TRACE", "SHAPE")
TABLES_OF = {"covariance": "summary", "split_covariance": "splits"}


def check_ingredients(model: Model, available: Collection[str]) -> None:
    """Refuse to condition a formalism that lacks a computed or a sampled covariance."""
    opening = "`covariance.use` is conditioned, which needs"
    if not any(kind in available for kind in SHAPES):
        raise InputError(f"{opening} the trace for its shape. Set `covariance.probes`.")
    if "MONTE_CARLO" not in available:
        raise InputError(f"{opening} realisations. Give `simulations` for each map.")
    for name, entry in model.maps.items():
        if entry.has_simulations and not entry.has_noise_model:
            raise InputError(f"{opening} a rough model of the noise. Set `maps.{name}.noise`.")


def check_realisations(count: int) -> None:
    """Refuse too few realisations to condition on."""
    if count < FEWEST_REALISATIONS:
        raise InputError(
            f"`covariance.use` is conditioned, which needs {FEWEST_REALISATIONS} realisations, "
            f"but there are {count}. Give more, or use trace."
        )


def _image(images: Mapping[str, Image], prefix: str, index: Table, realisations: int) -> Image:
    """Condition one data vector. RESPONSE is known, and stays as it is."""
    kind = next(kind for kind in SHAPES if prefix + kind in images)
    response = images[f"{prefix}RESPONSE"].values if f"{prefix}RESPONSE" in images else 0
    sampled = images[f"{prefix}MONTE_CARLO"]
    shape = images[prefix + kind].values - (0 if kind == "SHAPE" else response)
    band_count = int(index.columns["BAND"].max()) + 1
    matrix = conditioned(shape, sampled.values - response, realisations, band_count)
    return replace(sampled, content=matrix + response)


def _with_sigmas(table: Table, name: str, index: Table, image: Image) -> Table:
    """Add the columns, such as BB_CONDITIONED, of one pair or combination."""
    sigma, is_own = np.sqrt(np.diag(image.values)), index.columns["PAIR"] == name
    spectra = index.columns["SPECTRUM"]
    new = {
        spectrum + SIGMA_SUFFIXES[KIND]: sigma[is_own & (spectra == spectrum)]
        for spectrum in dict.fromkeys(spectra[is_own].tolist())
    }
    units = {**table.units, **dict.fromkeys(new, POWER_UNIT)}
    return Table({**table.columns, **new}, units, table.cards)


def _added(results: Results, formalism: str) -> dict[str, Tables]:
    realisations = int(results.cards["NSIMS"])
    check_realisations(realisations)
    files: dict[str, Tables] = {}
    for of_images, of_tables in TABLES_OF.items():
        images, tables = (dict(results.tables(formalism, f)) for f in (of_images, of_tables))
        for prefix in [name.removesuffix("INDEX") for name in images if name.endswith("INDEX")]:
            index = images[f"{prefix}INDEX"]
            images[prefix + KIND] = image = _image(images, prefix, index, realisations)
            for name in dict.fromkeys(index.columns["PAIR"].tolist()):
                tables[name] = _with_sigmas(tables[name], name, index, image)
        files |= {of_images: images, of_tables: tables}
    return files


def _without(entry: Entry) -> Entry:
    if isinstance(entry, Image):
        return entry
    return replace(entry, columns={k: v for k, v in entry.columns.items() if not k.endswith(KIND)})


def conditioned_files(results: Results, formalism: str, kind: str | None) -> dict[str, Tables]:
    """Return the files that change if CONDITIONED is to be there only as the `kind` in use."""
    if (kind == KIND) == (KIND in results.tables(formalism, "covariance")):
        return {}
    if kind == KIND:
        return _added(results, formalism)
    return {
        file: {
            name: _without(entry)
            for name, entry in results.tables(formalism, file).items()
            if name.rpartition("/")[2] != KIND
        }
        for file in (*TABLES_OF, *TABLES_OF.values())
    }
