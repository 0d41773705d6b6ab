"""T, Q and U from a file or an array, read onto the grid in uK."""

import logging
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from xpure.arrays import Flags, RealMap, Reals
from xpure.config.schema import MapSettings
from xpure.errors import InputError
from xpure.formats.maps.healpix_conversion import converted_map
from xpure.formats.maps.map_columns import check_unweighted, is_iau, stokes_columns, unit_scales
from xpure.formats.maps.map_file import Column, MapFile
from xpure.formats.units import is_stated, parse_unit
from xpure.inputs.maps.reader import MapReader
from xpure.instrument.monopole import remove_lowest
from xpure.records.survey import Support
from xpure.sources import StokesSource
from xpure.sphere.distributed.gathering import gathered, scattered, whole_grid
from xpure.sphere.grids.box import Box
from xpure.sphere.grids.grid import Grid
from xpure.sphere.grids.pixelisation import Pixelisation
from xpure.sphere.stokes import Stokes, complex_map

log = logging.getLogger(__name__)

FIELDS_OF_STOKES = {"TQU": "TEB", "T": "T", "QU": "EB"}


@dataclass(frozen=True)
class MapShape:
    """Which of T, E and B a map has, and the pixels of its file.

    It `is_converted` if those pixels, or their frame, are not the run's. Only an image has a `box`.
    It `is_iau` if the U of its file is flipped.
    """

    fields: str
    sphere: Pixelisation
    is_converted: bool = False
    box: Box | None = None
    is_iau: bool = False

    @property
    def stokes(self) -> str:
        """The Stokes parameters that give its fields: "TQU", "T" or "QU"."""
        return self.fields.replace("EB", "QU")


def cosmo_sign(name: str, iau: bool) -> int:
    """Return the sign that takes a Stokes parameter, or a covariance of two, from IAU to COSMO."""
    return -1 if iau and name in ("U", "TU", "QU") else 1


def shape_of(
    reader: MapReader, sample: StokesSource | None, name: str, settings: MapSettings
) -> MapShape:
    """Read a map's shape from the header of `sample`: its file, or else its first simulation."""
    if sample is None:
        return MapShape(FIELDS_OF_STOKES[settings.fields or "TQU"], reader.sphere, box=reader.box)
    file = reader.open(sample, f"maps.{name}", settings, "map", card_first=True)
    held = "".join(stokes_columns(file, settings.columns))
    if (settings.fields or held) not in held:
        raise InputError(
            f"`maps.{name}.fields` is {settings.fields}, but {file.path} holds only {held}. Remove "
            "the key."
        )
    return MapShape(
        FIELDS_OF_STOKES[settings.fields or held],
        file.sphere,
        is_converted=not reader.is_native(file),
        box=file.box,
        is_iau=(settings.convention or file.convention_card() or file.default_convention) == "iau",
    )


@dataclass(frozen=True, eq=False)
class MapInput:
    """One map of the config, and how to read it and its simulations onto the grid.

    `core` is where its masks are above their thresholds.
    """

    reader: MapReader
    grid: Grid
    name: str
    settings: MapSettings
    shape: MapShape
    core: Support

    def open(self, source: StokesSource, *, describe: bool = False) -> tuple[MapFile, list[Column]]:
        """Open a file, and return it with its columns of T, Q and U in uK and the COSMO convention.

        Only the columns that the map uses are returned. A simulation's own header comes first; the
        map's keys fill in what it does not state. With `describe`, the choices are logged.
        """
        settings, key, wanted = self.settings, f"maps.{self.name}", self.shape.stokes
        is_simulation = source != settings.file
        file = self.reader.open(source, key, settings, "map", card_first=is_simulation)
        if file.sphere != self.shape.sphere:
            log.warning(
                "the simulations of `%s` differ from it in Nside, and so in pixel window.", key
            )
        if not settings.premultiplied:
            check_unweighted(file)
        held = stokes_columns(file, settings.columns)
        if not held.keys() >= set(wanted):
            raise InputError(
                f"{file.label} holds {''.join(held)}, but the map needs {wanted}. Check it."
            )
        unit, convention = settings.unit, settings.convention
        if is_simulation:
            unit = None if any(parse_unit(column.unit) for column in held.values()) else unit
            convention = None if file.convention_card() in ("cosmo", "iau") else convention
            self.check_unit(file, unit)
        scales = dict(zip(held, unit_scales(file, list(held.values()), unit, 1)))
        bare = [letter for letter in wanted if not is_stated(held[letter].unit)]
        if bare and unit is None and isinstance(source, tuple):
            log.warning(
                "the files of `%s` state no unit for %s, which takes that of the others. If that "
                "is right, set `%s.unit` to it.",
                key, " and ".join(bare), key,
            )  # fmt: skip
        iau = "U" in wanted and is_iau(file, convention)
        if describe:
            units = " / ".join(dict.fromkeys(f"{scales[letter]:g}" for letter in wanted))
            is_known = file.convention_card() or convention
            sign = "COSMO convention" if is_known else "no POLCCONV card, COSMO assumed"
            sign = "IAU convention, U flipped" if iau else sign
            self.reader.describe(
                file,
                [held[x] for x in wanted],
                f"1 unit = {units} uK",
                sign if "U" in wanted else "temperature only",
            )
        return file, [held[x].times(cosmo_sign(x, iau) * scales[x]) for x in wanted]

    def check_unit(self, file: MapFile, given: str | None) -> None:
        """Warn of an array without a unit, which counts as uK, beside a map that is not in uK."""
        bare = file.default_unit and not (given or any(column.unit for column in file.columns))
        if bare and self.settings.file and self.open(self.settings.file)[1][0].scale != 1:
            log.warning(
                "an array under `maps.%s` states no unit and is taken to be in uK, unlike the map. "
                "Give it a `unit`, or make it an astropy Quantity.",
                self.name,
            )

    def _converted(self, file: MapFile, columns: Sequence[Column], core: Flags) -> RealMap:
        """Convert T, or Q and U, to the run's pixels and frame, from their values in the `core`.

        The lead of a team converts the whole map, and hands each member its part.
        """
        grid, trusted = whole_grid(self.grid), gathered(self.grid.team, core)
        values = (
            converted_map(file, columns, grid, trusted, self.reader.frame)
            if self.grid.team.leads
            else np.empty((len(columns), 0))
        )
        return np.array([scattered(self.grid, row) for row in values])

    def read(self, source: StokesSource, *, describe: bool = False) -> Stokes:
        """Read the map or one of its simulations, in uK, with NaN where a value is missing."""
        file, columns = self.open(source, describe=describe)
        if self.reader.is_native(file):
            values = self.reader.take(file, columns, self.grid, "map")
        else:
            self.reader.note(file)
            parts = {"T": columns[:1], "P": columns[-2:]}
            values = np.vstack(
                [self._converted(file, parts[k], self.core[k]) for k in parts if k in self.core]
            )
        p = complex_map(*values[-2:]) if "P" in self.core else None
        return Stokes(values[0].copy() if "T" in self.core else None, p)

    def clean(self, maps: Stokes, support: Support, label: str, *, maskable: bool) -> Reals | None:
        """Set maps to 0 outside the support, and take out of T what `remove` asks for, in place.

        Return the monopole and dipole that were removed, in uK. A missing value inside the support
        is refused; `maskable` says whether `bad_pixels: mask` would help.
        """
        for part, values in maps.parts.items():
            bad = self.grid.team.count(np.isnan(values) & support[part])
            refuse_bad_pixels(
                bad, f"{label} is UNSEEN, NaN or absent", self.name if maskable else None
            )
            values[~support[part]] = 0
        if self.settings.remove is None or maps.t is None:
            return None
        return remove_lowest(
            self.grid,
            maps.t,
            dipole=self.settings.remove == "dipole",
            observed=support["T"],
            fitted=support["T"] & self.core["T"],
        )


def refuse_bad_pixels(count: int, what: str, name: str | None) -> None:
    """Refuse an input that has `count` bad pixels inside the mask, if it has any.

    `name` is that of the map whose `bad_pixels` key would help, if one would.
    """
    if count:
        key = f", or set `maps.{name}.bad_pixels: mask` to have that done" if name else ""
        raise InputError(f"{what} in {count} pixels inside the mask. Take them out of `mask`{key}.")
