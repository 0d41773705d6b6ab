"""Observed and simulated T, Q, U files, read onto the grid in uK."""

import glob
import logging
import re
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from xpure.arrays import Array
from xpure.config.schema import MapSettings
from xpure.errors import InputError
from xpure.estimator.pseudo import Stokes
from xpure.formats.healpix_file import Column, HealpixFile
from xpure.formats.map_columns import is_iau, stokes_columns, unit_scales
from xpure.formats.units import parse_unit
from xpure.pipeline.sources import Sources
from xpure.sphere.grid import Grid
from xpure.stats.monopole import remove_lowest

log = logging.getLogger(__name__)

# Where a map's windows are not 0, for "T" and for "P": booleans over the grid.
Support = dict[str, Array]


def matching_files(pattern: Path, key: str) -> list[Path]:
    """The files that a pattern with * or ? matches, in the order of the numbers in their names."""
    found = glob.glob(str(pattern).replace("[", "[[]"))  # noqa: PTH207
    if not found:
        raise InputError(f"`{key}`: no file matches {pattern}. Put * where the names differ.")

    def natural(name: str) -> list[int | str]:
        return [int(part) if i % 2 else part for i, part in enumerate(re.split(r"(\d+)", name))]

    return [Path(name) for name in sorted(found, key=natural)]


def file_numbers(pattern: Path, path: Path) -> list[int]:
    """The numbers in the parts of a path that the pattern's wildcards stand for."""
    match = re.fullmatch(re.sub(r"(\\[*?])+", "([^/]*)", re.escape(str(pattern))), str(path))
    return [int(number) for number in re.findall(r"\d+", " ".join(match.groups() if match else ()))]


@dataclass(frozen=True)
class StokesFile:
    """A file whose header has been understood."""

    file: HealpixFile
    columns: dict[str, Column]
    scales: list[float]
    iau: bool

    def read(self, sources: Sources, grid: Grid) -> Stokes:
        """With NaN where a value is missing."""
        signs = [-1 if self.iau and letter == "U" else 1 for letter in self.columns]
        columns = [
            c.times(f) for c, f in zip(self.columns.values(), np.multiply(signs, self.scales))
        ]
        values = sources.take(self.file, columns, grid, "map")
        p = None
        if "Q" in self.columns:
            p = np.empty(grid.size, complex)
            p.real, p.imag = values[-2:]
        return Stokes(values[0].copy() if "T" in self.columns else None, p)

    def describe(self, sources: Sources) -> None:
        notes = [f"1 unit = {' / '.join(f'{s:g}' for s in dict.fromkeys(self.scales))} uK"]
        if "U" in self.columns:
            stated = (
                "COSMO convention"
                if self.file.convention_card()
                else "no POLCCONV card, COSMO assumed"
            )
            notes.append("IAU convention, U flipped" if self.iau else stated)
        else:
            notes.append("temperature only")
        sources.describe(self.file, list(self.columns.values()), *notes)


def open_stokes(
    sources: Sources, path: Path, name: str, settings: MapSettings, fields: str
) -> StokesFile:
    """A simulation's own header comes first; the map's keys fill in what it does not state."""
    file = sources.open(
        path, f"maps.{name}", settings.ordering, "map", card_first=path != settings.file
    )
    held = stokes_columns(file, settings.columns)
    wanted = fields.replace("EB", "QU")
    if not held.keys() >= set(wanted):
        raise InputError(
            f"{file.label} holds {''.join(held)}, but the map needs {wanted}. Check the file."
        )
    columns = {letter: held[letter] for letter in wanted}
    unit, convention = settings.unit, settings.convention
    if path != settings.file:
        unit = None if any(parse_unit(column.unit) for column in held.values()) else unit
        convention = None if file.convention_card() in ("cosmo", "iau") else convention
    scales = dict(zip(held, unit_scales(file, list(held.values()), unit, 1)))
    iau = "U" in columns and is_iau(file, convention)
    return StokesFile(file, columns, [scales[letter] for letter in columns], iau)


def refuse_bad_pixels(bad: Array, what: str, name: str | None) -> None:
    """`name` is that of the map whose `bad_pixels` key would help, if one would."""
    if bad.any():
        key = f", or set `maps.{name}.bad_pixels: mask` to have that done" if name else ""
        raise InputError(
            f"{what} in {np.count_nonzero(bad)} pixels inside the mask. Take them out of "
            f"`mask`{key}."
        )


def clean(
    maps: Stokes, grid: Grid, support: Support, label: str, name: str | None, remove: str | None
) -> Array | None:
    """In place: 0 outside the support, and the monopole or dipole removed, which is returned."""
    for kind, values in (("T", maps.t), ("P", maps.p)):
        if values is not None:
            refuse_bad_pixels(
                np.isnan(values) & support[kind], f"{label} is UNSEEN, NaN or absent", name
            )
            values[~support[kind]] = 0
    if remove is None or maps.t is None:
        return None
    return remove_lowest(grid, maps.t, support["T"], dipole=remove == "dipole")
