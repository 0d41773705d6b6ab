"""From the parameters of `xpure` and `xpure_create_mll` to xpure configs."""

import logging
from itertools import groupby
from pathlib import Path
from typing import Any

from xpure import limits
from xpure.arrays import Reals
from xpure.errors import InputError
from xpure.formats.fits_file import hdu_columns, open_fits, tables_in
from xpure.formats.maps.healpix_file import HealpixFile
from xpure.formats.tables.bins_file import read_edges
from xpure.legacy.parameters import Parameters
from xpure.names import AUTO_SPECTRA

log = logging.getLogger(__name__)

FORMALISMS = {0: "standard", 1: "pure", 2: "hybrid"}
# The role of each field's windows, and how many spins they hold.
ROLES = {
    "standard": {"E": ("standard", 1), "B": ("standard_b", 1)},
    "pure": {"E": ("pure_e", 3), "B": ("pure", 3)},
    "hybrid": {"E": ("standard", 1), "B": ("pure", 3)},
}

Settings = dict[str, Any]  # a config, or a section of one


def assumed_ordering(path: str, key: str) -> Settings:
    """Return the `ordering` that a file's section needs, if its card states none.

    The original takes a file to be RING unless it says NESTED.
    """
    card = HealpixFile(Path(path), key, "ring", card_first=True).cards.get("ORDERING", "")
    return {} if str(card).strip().upper().startswith(("RING", "NEST")) else {"ordering": "ring"}


def band_limit(parameters: Parameters) -> int:
    """Return `lmax`, or 3 nside - 1 if that is lower or `lmax` is unset."""
    highest = 3 * parameters.count("nside", limits.NSIDE) - 1
    lmax = parameters.integer("lmax", 0)
    return lmax if 0 < lmax <= highest else highest


def set_count(parameters: Parameters) -> int:
    """Return the number of window sets: `nmasks`, or else `nmask`."""
    key = "nmask" if "nmask" in parameters and "nmasks" not in parameters else "nmasks"
    return parameters.count(key, limits.BANDS)


def formalism_of(parameters: Parameters) -> str:
    """Return the formalism that the `mode` parameter numbers."""
    mode = parameters.integer("mode", 0)
    if mode not in FORMALISMS:
        raise InputError(
            f"{parameters.path}: `mode` is {mode}. Use 0 (standard), 1 (pure) or 2 (hybrid)."
        )
    return FORMALISMS[mode]


def window_settings(parameters: Parameters, sets: list[int]) -> Settings:
    """Return the `windows` section for these sets: one for all bands, or one for each."""

    def from_keys(suffixes: list[str]) -> Settings:
        settings: Settings = {"kind": "files", "column": 1}
        for spin, suffix in enumerate(suffixes):
            settings[f"spin{spin}"] = [parameters.file(f"maskfile{k}_{suffix}") for k in sets]
        return settings | assumed_ordering(settings["spin0"][0], f"maskfile{sets[0]}_{suffixes[0]}")

    windows = {"temperature": from_keys(["T"])}
    for field, (role, spins) in ROLES[formalism_of(parameters)].items():
        windows[role] = from_keys([f"{field}_spin{spin}" for spin in range(spins)])
    return windows


def coupling_config(parameters: Parameters, window_set: int) -> Settings:
    """Return the config for the unbinned coupling matrices of a window set, from 1."""
    lmax = band_limit(parameters)
    return {
        "nside": parameters.integer("nside"),
        "lmax": lmax,
        "lmax_signal": lmax,
        "formalisms": [formalism_of(parameters)],
        "bins": {"edges": [2, lmax + 1]},
        "windows": window_settings(parameters, [window_set]),
        "maps": {"0": {}},
        "coupling": {"write_unbinned": True},
    }


def _edges(parameters: Parameters, lmax: int) -> list[int]:
    """Return the band edges from `bintab`, or one for each l. The last band runs to lmax."""
    edges = list(range(lmax))
    if "bintab" in parameters:
        edges = read_edges(Path(parameters.file("bintab")), "`bintab`", first_column=True)
    return [edge for edge in edges if 2 <= edge < lmax] + [lmax + 1]


def _table_columns(parameters: Parameters, key: str) -> list[Reals]:
    """Read the numeric columns of the first table in the FITS file of this key."""
    path = Path(parameters.file(key))
    with open_fits(path, f"`{key}`") as hdus:
        first = tables_in(hdus, f"{path} (`{key}`)")[0]
        return [values for _, _, values in hdu_columns(first)]


def _sets_of_bands(parameters: Parameters, bands: int) -> list[int]:
    """Return each band's window set: the k-th run of equal `mask_list` labels takes set k."""
    labels = _table_columns(parameters, "mask_list")[0]
    sets = [k for k, (_, run) in enumerate(groupby(labels[:bands]), 1) for _ in run]
    if len(sets) < bands or sets[-1] > set_count(parameters):
        raise InputError(
            f"{parameters.path}: `mask_list` must give a label for each of the {bands} bins, in at "
            f"most `nmasks` = {set_count(parameters)} runs, but has {len(labels)} in "
            f"{max(sets, default=0)}. Correct it."
        )
    return sets


def _noise(parameters: Parameters, t_key: str, p_key: str) -> Settings | None:
    """Return the noise section for these two levels per hit, or None if both are 0."""
    levels = {"T": parameters.number(t_key, 0), "P": parameters.number(p_key, 0)}
    if not any(levels.values()):
        return None
    noise: Settings = {"uK_per_hit": levels}
    maps = range(1, parameters.count("nmaps", limits.MAPS) + 1)
    has_hits = "nhitfileT" in parameters or "nhitfileP" in parameters
    if has_hits and not all(f"sigma{field}{i}" in parameters for field in "TP" for i in maps):
        log.warning(
            "as in the original, the hit maps are ignored without every `sigmaT` and `sigmaP`."
        )
    elif has_hits:
        for name, key in (("hits", "nhitfileT"), ("polarisation_hits", "nhitfileP")):
            path = parameters.file(key)
            noise[name] = {"file": path, "column": 1} | assumed_ordering(path, key)
    return noise


def _beam(parameters: Parameters, key: str) -> Settings:
    """Return the beam section for the file of this key, or for no beam."""
    return {"file": parameters.file(key), "column": 1} if key in parameters else {"fwhm_arcmin": 0}


def _maps(parameters: Parameters, simulated: bool) -> Settings:
    """Return the `maps` section. Maps are named from 0, though their keys count from 1.

    `noise_bias` gives the noise whose bias is subtracted, and `sigma` the noise that is drawn.
    """
    maps = {}
    for i in range(1, parameters.count("nmaps", limits.MAPS) + 1):
        settings: Settings = {"beam": _beam(parameters, f"bellfile{i}")}
        if simulated:
            settings["beam"]["lmax"] = band_limit(parameters)  # the sky may reach further
            settings["simulated_beam"] = _beam(parameters, "inpBellfile")
        else:
            path = parameters.file(f"mapfile{i}")
            settings |= {"file": path, "columns": [1, 2, 3], "unit": "as_is"}
            settings |= assumed_ordering(path, f"mapfile{i}")
        bias = _noise(parameters, f"noise_biasT_{i}", f"noise_biasP_{i}")
        if (f"sigmaT{i}" in parameters) != (f"sigmaP{i}" in parameters):
            raise InputError(
                f"{parameters.path}: give both `sigmaT{i}` and `sigmaP{i}`, or neither."
            )
        added = _noise(parameters, f"sigmaT{i}", f"sigmaP{i}")
        if bias:
            settings["noise"] = bias
        if added or (simulated and bias):
            settings["simulated_noise"] = added or {"uK_per_hit": 0}
        if added and not simulated:
            settings["add_noise"] = True
        maps[str(i - 1)] = settings
    return maps


def spectra_configs(parameters: Parameters, weighting: str) -> dict[int | None, Settings]:
    """Return a config for each window set by its number from 1.

    With `mask_list` there is a single one, under None. If any map lacks a file, all are simulated.
    """
    lmax = band_limit(parameters)
    edges = _edges(parameters, lmax)
    absent = [
        f"mapfile{i}"
        for i in range(1, parameters.count("nmaps", limits.MAPS) + 1)
        if f"mapfile{i}" not in parameters
    ]
    common: Settings = {
        "nside": parameters.integer("nside"),
        "lmax": lmax,
        "lmax_signal": lmax,
        "formalisms": [formalism_of(parameters)],
        "bins": {"edges": edges, "weighting": weighting, "guard": False},
        "maps": _maps(parameters, simulated=bool(absent)),
    }
    if absent:
        if "inpCellfile" not in parameters:
            raise InputError(
                f"{parameters.path}: `{absent[0]}` is missing. Add it, or `inpCellfile` to "
                "simulate all maps."
            )
        columns = len(_table_columns(parameters, "inpCellfile"))
        lmax_sim = parameters.integer("lmaxSim", 0) or lmax
        common["lmax_signal"] = max(lmax, lmax_sim)
        common["theory"] = {
            "file": parameters.file("inpCellfile"),
            "columns": [*AUTO_SPECTRA, *["unused"] * columns][:columns],
            "quantity": "Cl",
            "unit": "as_is",
            "lmax": lmax_sim,
        }
        common["simulations"] = {"mock_data": True}
    if "seed" in parameters:
        common.setdefault("simulations", {})["seed"] = parameters.integer("seed")
    if "mask_list" in parameters:
        sets = _sets_of_bands(parameters, len(edges) - 1)
        return {None: common | {"windows": window_settings(parameters, sets)}}
    return {
        k: common | {"windows": window_settings(parameters, [k])}
        for k in range(1, set_count(parameters) + 1)
    }
