"""T, Q and U from a file or an array, read onto the grid in uK."""

from dataclasses import dataclass

import numpy as np

from xpure.arrays import Flags, Reals
from xpure.config.schema import MapSettings
from xpure.errors import InputError
from xpure.formats.healpix_file import Column, HealpixFile
from xpure.formats.map_columns import is_iau, stokes_columns, unit_scales
from xpure.formats.units import parse_unit
from xpure.inputs.map_reader import MapReader
from xpure.instrument.monopole import remove_lowest
from xpure.records.survey import Support
from xpure.sources import Source
from xpure.sphere.grid import Grid
from xpure.sphere.stokes import Stokes, complex_map

FIELDS_OF_STOKES = {"TQU": "TEB", "T": "T", "QU": "EB"}


def fields_of(reader: MapReader, sample: Source | None, name: str, settings: MapSettings) -> str:
    """Which of T, E and B a map has. `sample` is its file, or else its first simulation."""
    if sample is None:
        return FIELDS_OF_STOKES[settings.fields or "TQU"]
    file = reader.open(sample, f"maps.{name}", settings.ordering, "map", card_first=True)
    held = "".join(stokes_columns(file, settings.columns))
    if (settings.fields or held) not in held:
        raise InputError(
            f"`maps.{name}.fields` is {settings.fields}, but {sample} holds only {held}. Remove "
            "the key."
        )
    return FIELDS_OF_STOKES[settings.fields or held]


@dataclass(frozen=True)
class StokesFile:
    """A file whose header has been understood."""

    file: HealpixFile
    columns: dict[str, Column]
    scales: list[float]
    iau: bool

    def read(self, reader: MapReader, grid: Grid) -> Stokes:
        """With NaN where a value is missing."""
        signs = [-1 if self.iau and letter == "U" else 1 for letter in self.columns]
        columns = [
            c.times(f) for c, f in zip(self.columns.values(), np.multiply(signs, self.scales))
        ]
        values = reader.take(self.file, columns, grid, "map")
        p = complex_map(*values[-2:]) if "Q" in self.columns else None
        return Stokes(values[0].copy() if "T" in self.columns else None, p)

    def describe(self, reader: MapReader) -> None:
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
        reader.describe(self.file, list(self.columns.values()), *notes)


def open_stokes(
    reader: MapReader, path: Source, name: str, settings: MapSettings, fields: str
) -> StokesFile:
    """A simulation's own header comes first; the map's keys fill in what it does not state."""
    file = reader.open(
        path, f"maps.{name}", settings.ordering, "map", card_first=path != settings.file
    )
    held = stokes_columns(file, settings.columns)
    wanted = fields.replace("EB", "QU")
    if not held.keys() >= set(wanted):
        raise InputError(
            f"{file.label} holds {''.join(held)}, but the map needs {wanted}. Check its columns."
        )
    columns = {letter: held[letter] for letter in wanted}
    unit, convention = settings.unit, settings.convention
    if path != settings.file:
        unit = None if any(parse_unit(column.unit) for column in held.values()) else unit
        convention = None if file.convention_card() in ("cosmo", "iau") else convention
    scales = dict(zip(held, unit_scales(file, list(held.values()), unit, 1)))
    iau = "U" in columns and is_iau(file, convention)
    return StokesFile(file, columns, [scales[letter] for letter in columns], iau)


def refuse_bad_pixels(bad: Flags, what: str, name: str | None) -> None:
    """`name` is that of the map whose `bad_pixels` key would help, if one would."""
    if bad.any():
        key = f", or set `maps.{name}.bad_pixels: mask` to have that done" if name else ""
        raise InputError(
            f"{what} in {np.count_nonzero(bad)} pixels inside the mask. Take them out of "
            f"`mask`{key}."
        )


def clean(
    maps: Stokes, grid: Grid, support: Support, label: str, name: str | None, remove: str | None
) -> Reals | None:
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
