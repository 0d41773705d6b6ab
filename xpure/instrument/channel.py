"""How one map is made: the sky through its response, onto its pixels, and through its filters."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Literal

import numpy as np

from xpure.arrays import Map, Multipoles, Spectra
from xpure.digest import digest
from xpure.instrument.filters import Chain, Filter
from xpure.instrument.noise import Noise
from xpure.instrument.response import Response, mix_fields
from xpure.instrument.templates import Deprojection
from xpure.names import FIELDS_OF_PART, SPIN_OF_PART, part_of
from xpure.sphere.grids.grid import Grid
from xpure.sphere.stokes import Stokes, complex_map
from xpure.sphere.transforms.harmonics import analyse, blocks_of, synthesise, whole


@dataclass(frozen=True, eq=False)
class Channel:
    """One map of the instrument, whose `fields` are "TEB", "T" or "EB".

    The sky goes through the `response`, the `filter` and then the `deprojection`. `noise` is the
    model that the config states for this map, from which `SurveyNoise` is built. `noise_enters`
    says where it joins: before the filter, in the time streams that the filter stands for, or
    after it.
    """

    name: str
    fields: str
    response: Response
    noise: Noise | None = None
    filter: Filter | None = None
    noise_enters: Literal["before", "time streams", "after"] = "time streams"
    deprojection: Deprojection | None = None
    has_pixel_window: bool = False

    @cached_property
    def operator(self) -> Chain:
        """Return the filter and the deprojection as one."""
        return Chain.of([self.filter, self.deprojection])

    @cached_property
    def sky_key(self) -> str:
        """Return a key that is equal for channels that make equal maps of any sky."""
        return digest(self.fields, self.response.key, self.operator.key)


def observe(
    grid: Grid,
    multipoles: Sequence[Multipoles],
    channel: Channel,
    threads: int,
    matrix: Spectra | None = None,
) -> Stokes:
    """Return a channel's noise-free maps of a sky, given as blocks (component x field, m, l).

    A `matrix` (3, field of the blocks, l) takes the place of its response.
    """
    matrix = channel.response.matrix if matrix is None else matrix
    lmax, maps = channel.response.lmax, {}
    for part in dict.fromkeys(map(part_of, channel.fields)):
        values = synthesise(
            grid,
            (mix_fields(matrix[FIELDS_OF_PART[part]], block) for block in multipoles),
            SPIN_OF_PART[part],
            lmax,
            blocks_of(grid, lmax),
            threads=threads,
            with_ring_window=channel.has_pixel_window,
        )
        maps[part] = values[0] if part == "T" else complex_map(*values)
    return channel.operator.apply(Stokes.from_parts(maps))


def back_to_sky(
    grid: Grid, channel: Channel, values: Map, lmax: int, blocks: Sequence[range], threads: int
) -> Iterator[Multipoles]:
    """Apply the transpose of the synthesis in `observe` to a real T or a complex Q + iU."""
    return analyse(
        grid,
        whole(values),
        2 if np.iscomplexobj(values) else 0,
        lmax,
        blocks,
        threads=threads,
        weighted=False,
        with_ring_window=channel.has_pixel_window,
    )
