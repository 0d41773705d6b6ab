"""A map's filter as an operator on the grid, and what it asks of the map's files and noise."""

import logging
from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from xpure.arrays import Flags, Pixels
from xpure.config.filters import FilterSettings
from xpure.digest import digest
from xpure.errors import InputError
from xpure.formats.maps.matrix_file import MatrixRows
from xpure.inputs.maps.footprint import Footprint
from xpure.inputs.maps.map_input import MapInput
from xpure.instrument.channel import Channel
from xpure.instrument.coloured_noise import ColouredNoise
from xpure.instrument.filters import Filter
from xpure.instrument.fourier_filter import FourierFilter
from xpure.instrument.observation_matrix import MapMakerNoise, ObservationMatrix
from xpure.instrument.ring_polynomial import RingPolynomial
from xpure.instrument.survey_noise import LinkedNoise
from xpure.records.survey import Support
from xpure.sphere.distributed.team import ALONE, Team
from xpure.sphere.grids.box import Box
from xpure.sphere.grids.grid import Grid
from xpure.sphere.stokes import Stokes
from xpure.windows.masks import Mask

log = logging.getLogger(__name__)

TOLERATED_ASYMMETRY = 0.01


@dataclass(frozen=True, eq=False)
class MapFilter:
    """`reach` marks the pixels that the `operator` reads. Files may be filtered already."""

    operator: Filter | None = None
    reach: Support = field(default_factory=dict)
    is_applied: bool = False
    team: Team = ALONE

    @property
    def key(self) -> str:
        """Of what it does to files."""
        return self.operator.key if self.operator and self.is_applied else ""

    def always(self) -> "MapFilter":
        return replace(self, is_applied=True)

    def on_file(self, maps: Stokes, label: str) -> Stokes:
        if self.operator is None or not self.is_applied:
            return maps
        bad = sum(np.isnan(values) & self.reach[part] for part, values in maps.parts.items())
        if count := self.team.count(bad):
            raise InputError(
                f"{label} is UNSEEN, NaN or absent in {count} pixels that its "
                "`filter` reads. Fill them, or narrow the mask."
            )
        filtered = self.operator.apply(maps)
        return maps.each(lambda part, _: filtered.parts[part].copy())

    def on_channel(self, channel: Channel) -> Channel:
        channel = replace(channel, filter=self.operator)
        if self.is_applied and channel.noise_enters != "after":
            channel = replace(channel, noise_enters="before")
        noise = LinkedNoise(channel.noise, channel).before_templates if channel.noise else None
        if isinstance(noise, MapMakerNoise):
            _check_map_maker(f"maps.{channel.name}", noise)
        return channel


def _check_map_maker(key: str, own: MapMakerNoise) -> None:
    if isinstance(own.noise, ColouredNoise) and not own.noise.has_white:
        raise InputError(
            f"`{key}.filter.matrix` needs the white level of the noise apart from the rest, which "
            "a `spectrum` does not give. Use `covariance` with a `knee`, or `from_splits`."
        )
    if own.asymmetry > TOLERATED_ASYMMETRY:
        log.warning(
            "`%s.noise` differs in shape from the noise that `%s.filter.matrix` was made with, by "
            "about %.0f%%, so its bias and errors are approximate. Give the map-maker's own "
            "`noise.covariance`.",
            key, key, 100 * own.asymmetry,
        )  # fmt: skip


def _flags(grid: Grid, pixels: Pixels) -> Flags:
    flags = np.zeros(grid.size, bool)
    flags[np.searchsorted(grid.pixels, pixels)] = True
    return flags


class FilterBuilder:
    """Equal operators are held once."""

    def __init__(self, grid: Grid) -> None:
        self.grid = grid
        self._made: dict[object, Filter] = {}

    def _matrix(self, found: MatrixRows, support: Support) -> tuple[Filter, Support]:
        grid = self.grid
        if found not in self._made:
            places = found.rows.on(grid), found.columns.on(grid)
            self._made[found] = ObservationMatrix(
                found.matrix, *places, grid.size, "".join(support)
            )
        return self._made[found], dict.fromkeys(support, _flags(grid, found.grid.pixels))

    def _rings(self, degree: int, inside: Support) -> Filter:
        if (key := digest(degree, self.grid.team.parted(inside))) not in self._made:
            self._made[key] = RingPolynomial.over(self.grid, inside, degree)
        return self._made[key]

    def _fourier(
        self, entry: MapInput, settings: FilterSettings, mask: Mask | None, inside: Support
    ) -> Filter:
        """Over the image of the map's file, or else the smallest that holds the masks."""
        grid, key, cut = self.grid, f"maps.{entry.name}.filter", settings.fourier
        if (box := entry.shape.box or Box.around(grid)) is None or cut is None:
            raise InputError(
                f"`{key}.fourier` needs CAR maps, but these are {grid.sphere}. Use "
                "`ring_polynomial`, a `matrix` or `simulations`."
            )
        weights = 1.0 if mask is None else grid.embed(mask.grid.pixels, mask.values())
        windows = {part: flags * weights for part, flags in inside.items()}
        is_guessed = (entry.settings.file or entry.settings.simulations) and not settings.apply
        if is_guessed and settings.mask is None and min(map(grid.sum, windows.values())) < box.size:
            log.warning(
                "the files of `maps.%s` are taken to have been multiplied by its mask before they "
                "were filtered. Set `%s.mask` to the window that was used, or to {} for none.",
                entry.name, key,
            )  # fmt: skip
        made = FourierFilter(grid, box, windows, cut.lx, cut.ly)
        return self._made.setdefault(made.key, made)

    def of(
        self,
        entry: MapInput,
        footprint: Footprint,
        support: Support,
        bad: Sequence[tuple[str, Flags]],
    ) -> MapFilter:
        """`bad` marks the pixels that have left the mask, each for "T" or for "P"."""
        settings, key = entry.settings.filter, f"maps.{entry.name}.filter"
        if settings is None or not settings.has_operator:
            return MapFilter()
        if entry.shape.is_converted and (footprint.matrix or not settings.apply):
            raise InputError(
                f"`{key}` acts on the pixels of the map's own file, but that is converted. Run at "
                "its `nside` and in its frame."
            )
        state = "applied to its files" if settings.apply else "its files are filtered already"
        log.info("%s: %s; %s", key, settings.kind, state)
        if footprint.matrix is not None:
            return MapFilter(*self._matrix(footprint.matrix, support), settings.apply)
        inside, mask = dict(support), footprint.filter_mask
        if mask is not None and not entry.shape.is_converted:
            inside = dict.fromkeys(support, _flags(self.grid, mask.grid.pixels))
        for part, flags in bad:
            if part in inside:
                inside[part] = inside[part] & ~flags
        if settings.fourier is not None:
            operator = self._fourier(entry, settings, mask, inside)
        else:
            operator = self._rings(settings.ring_polynomial or 0, inside)
        return MapFilter(operator, inside, settings.apply, self.grid.team)
