"""A map's filter as an operator on the grid, and what it asks of the map's files and noise."""

import logging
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

TOLERATED_ASYMMETRY = 0.01  # of a map-maker's noise covariance, before a warning


@dataclass(frozen=True, eq=False)
class MapFilter:
    """A map's filter, if it has an `operator`, whose `reach` flags the pixels that it reads.

    It `is_applied` to the map's files unless those are filtered already.
    """

    operator: Filter | None = None
    reach: Support = field(default_factory=dict)
    is_applied: bool = False
    team: Team = ALONE

    @property
    def key(self) -> str:
        """A hash of what it does to files, which is empty if it does nothing."""
        return self.operator.key if self.operator and self.is_applied else ""

    def on_file(self, maps: Stokes, label: str) -> Stokes:
        """Return the maps of a file, filtered if they are not yet. `label` names them."""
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
        """Return the channel with this filter, and refuse noise that does not suit it.

        Where the filter is applied here, the map's noise is that before it.
        """
        channel = replace(channel, filter=self.operator)
        if self.is_applied and channel.noise_enters != "after":
            channel = replace(channel, noise_enters="before")
        noise = LinkedNoise(channel.noise, channel).before_templates if channel.noise else None
        if isinstance(noise, MapMakerNoise):
            _check_map_maker(f"maps.{channel.name}", noise)
        return channel


def _check_map_maker(key: str, filtered: MapMakerNoise) -> None:
    """Check that a noise model can be the one that an observation matrix was made with."""
    if isinstance(filtered.noise, ColouredNoise) and not filtered.noise.has_white:
        raise InputError(
            f"`{key}.filter.matrix` needs the white level of the noise apart from the rest, which "
            "a `spectrum` does not give. Use `covariance` with a `knee`, or `from_splits`."
        )
    if filtered.asymmetry > TOLERATED_ASYMMETRY:
        log.warning(
            "`%s.noise` differs in shape from the noise that `%s.filter.matrix` was made with, by "
            "about %.0f%%, so its bias and errors are approximate. Give the map-maker's own "
            "`noise.covariance`.",
            key, key, 100 * filtered.asymmetry,
        )  # fmt: skip


def _flags(grid: Grid, pixels: Pixels) -> Flags:
    """Flag these pixels among those of the grid."""
    return grid.embed(pixels, np.ones(len(pixels), bool))  # type: ignore[return-value]


def _matrix(
    grid: Grid, found: MatrixRows, support: Support, shared: dict[object, Filter]
) -> Filter:
    """Return the operator of an observation matrix."""
    if found not in shared:
        shared[found] = ObservationMatrix(
            found.matrix, found.rows.on(grid), found.columns.on(grid), grid.size, "".join(support)
        )
    return shared[found]


def _rings(grid: Grid, degree: int, inside: Support, shared: dict[object, Filter]) -> Filter:
    """Return the operator that takes a polynomial out of each ring, fitted `inside`."""
    if (key := digest(degree, grid.team.parted(inside))) not in shared:
        shared[key] = RingPolynomial.over(grid, inside, degree)
    return shared[key]


def _fourier(
    entry: MapInput, settings: FilterSettings, mask: Mask | None, inside: Support
) -> Filter:
    """Return the operator that cuts Fourier modes of a CAR map.

    It acts over the image of the map's file, or else the smallest that holds the masks.
    """
    grid, key = entry.grid, f"maps.{entry.name}.filter"
    box = entry.shape.box or Box.around(grid)
    if box is None or settings.fourier is None:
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
    return FourierFilter(grid, box, windows, settings.fourier.lx, settings.fourier.ly)


def build_filter(
    entry: MapInput,
    footprint: Footprint,
    support: Support,
    bad: Support,
    shared: dict[object, Filter],
) -> MapFilter:
    """Build a map's filter. `bad` flags the pixels that have left its masks, in T and in P.

    `shared` keeps what is built, so that equal operators are held once.
    """
    grid, settings, key = entry.grid, entry.settings.filter, f"maps.{entry.name}.filter"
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
        reach = dict.fromkeys(support, _flags(grid, footprint.matrix.grid.pixels))
        return MapFilter(_matrix(grid, footprint.matrix, support, shared), reach, settings.apply)
    reach = dict(support)
    if footprint.filter_mask is not None and not entry.shape.is_converted:
        reach = dict.fromkeys(support, _flags(grid, footprint.filter_mask.grid.pixels))
    reach |= {part: reach[part] & ~flags for part, flags in bad.items()}
    if settings.fourier is not None:
        operator = _fourier(entry, settings, footprint.filter_mask, reach)
        operator = shared.setdefault(operator.key, operator)
    else:
        operator = _rings(grid, settings.ring_polynomial or 0, reach, shared)
    return MapFilter(operator, reach, settings.apply, grid.team)
