"""How one map sees the sky."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Literal

import numpy as np

from xpure.arrays import Map, Multipoles, Spectra
from xpure.digest import digest
from xpure.instrument.filters import Chain, Filter, FilteredNoise
from xpure.instrument.noise import Noise, NoiseField
from xpure.instrument.templates import Deprojection
from xpure.sphere.grids.grid import Grid
from xpure.sphere.stokes import Stokes, complex_map
from xpure.sphere.transforms.harmonics import analyse, blocks_of, synthesise, whole


@dataclass(frozen=True, eq=False)
class Channel:
    """`fields` is "TEB", "T" or "EB". `transfer` is beam times pixel window, (3, l).

    `scales` multiply the components of the sky. The map then goes through the `filter` and the
    `deprojection`. `noise_enters` says where the noise joins it: before the filter, in the time
    streams that the filter stands for, or after it.
    """

    name: str
    fields: str
    transfer: Spectra
    noise: Noise | None
    scales: tuple[float, ...] = (1.0,)
    filter: Filter | None = None
    noise_enters: Literal["before", "time streams", "after"] = "time streams"
    deprojection: Deprojection | None = None
    has_pixel_window: bool = False

    @cached_property
    def operator(self) -> Chain:
        return Chain.of([self.filter, self.deprojection])

    @cached_property
    def filtered_noise(self) -> NoiseField | None:
        """Before the deprojection."""
        if self.noise is None or self.filter is None or self.noise_enters == "after":
            return self.noise
        if self.noise_enters == "before":
            return FilteredNoise(self.noise, self.filter)
        return self.filter.on_noise(self.noise)

    @property
    def final_noise(self) -> NoiseField | None:
        noise = self.filtered_noise
        return FilteredNoise(noise, self.deprojection) if noise and self.deprojection else noise

    @property
    def _operator_keys(self) -> list[str]:
        """None without an operator, which leaves the hashes of such runs as released."""
        return [self.operator.key, self.noise_enters] if self.operator.steps else []

    @cached_property
    def key(self) -> str:
        noise = self.noise and self.noise.parameters
        seen = self.name, self.fields, self.transfer, noise
        return digest(*seen, *self.scales[1:], *self._operator_keys)

    @cached_property
    def noise_key(self) -> str:
        return digest(self.noise and self.noise.parameters, *self._operator_keys)

    @cached_property
    def sky_key(self) -> str:
        """The same for channels that see a sky alike."""
        return digest(self.fields, self.transfer, self.scales, *self._operator_keys[:1])


def observe(grid: Grid, multipoles: Sequence[Multipoles], channel: Channel, threads: int) -> Stokes:
    """The channel's noise-free maps of a sky, whose blocks hold T, E and B of each component."""
    lmax = channel.transfer.shape[1] - 1
    blocks = blocks_of(grid, lmax)
    transfer = np.repeat(channel.transfer, 2, axis=1)[:, None]

    def smoothed(rows: slice) -> Iterable[Multipoles]:
        for values, block in zip(multipoles, blocks):
            components = values.view(float).reshape(len(channel.scales), 3, len(block), -1)[:, rows]
            total = components[0]
            for scale, component in zip(channel.scales[1:], components[1:]):
                total = total + scale * component
            yield (total * transfer[rows, :, 2 * block.start :]).view(complex)

    on_pixels = partial(synthesise, threads=threads, with_ring_window=channel.has_pixel_window)
    t = p = None
    if "T" in channel.fields:
        t = on_pixels(grid, smoothed(slice(0, 1)), 0, lmax, blocks)[0]
    if "E" in channel.fields:
        p = complex_map(*on_pixels(grid, smoothed(slice(1, 3)), 2, lmax, blocks))
    return channel.operator.apply(Stokes(t, p))


def back_to_sky(
    grid: Grid, channel: Channel, values: Map, lmax: int, blocks: Sequence[range], threads: int
) -> Iterator[Multipoles]:
    """The adjoint of the synthesis in `observe`, for T or for P."""
    spin, source, with_ring_window = (
        2 * np.iscomplexobj(values),
        whole(values),
        channel.has_pixel_window,
    )
    return analyse(
        grid,
        source,
        spin,
        lmax,
        blocks,
        threads=threads,
        weighted=False,
        with_ring_window=with_ring_window,
    )
