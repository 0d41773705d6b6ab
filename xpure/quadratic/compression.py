"""The matrix K, which takes maps to the values that the estimator weighs.

It picks pixels, or smooths them around coarser ones. Either way it is part of the model.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from xpure.arrays import Complexes, Flags, Indices, Map, Pixels, RealMap, Reals, Vectors
from xpure.sphere.grids.grid import Grid, pixel_chunks, positions
from xpure.sphere.grids.pixelisation import Pixelisation
from xpure.sphere.stokes import Stokes

# A Gaussian, as plain means over coarse pixels would alias E into B.
WIDTH, REACH = 0.8, 4  # its sigma in coarse pixels, and its radius in sigmas
BYTES_PER_VALUE = 12 * np.pi * (WIDTH * REACH) ** 2  # of K, for each value that it smooths
NOISY = 10  # times the variance around it, from which a pixel loses weight
WIDTHS = {"T": 1, "P": 2}  # the real numbers in a pixel


def centres(grid: Grid, coarse: Pixelisation) -> Pixels:
    """The coarse pixels that hold any of the grid's."""
    found = (np.unique(coarse.pixels_at(grid.vectors(part))) for part in pixel_chunks(grid.size))
    return np.unique(np.concatenate(list(found)))


def _axes(vectors: Vectors, longitudes: Reals) -> Complexes:
    """South plus i times east, to which Q + iU refers."""
    z, sine = vectors[..., 2], np.hypot(vectors[..., 0], vectors[..., 1])
    cos, sin = np.cos(longitudes), np.sin(longitudes)
    return np.stack([z * cos - 1j * sin, z * sin + 1j * cos, -sine], axis=-1)


def _gaussians(
    grid: Grid, inside: Flags, coarse: Pixelisation, variance: RealMap | None, part: str
) -> sparse.csr_array:
    sphere, sigma, rows, columns = grid.sphere, WIDTH * coarse.resolution, [], []
    middles = centres(grid.subset(inside), coarse)
    areas = np.broadcast_to(grid.weights(), grid.size)
    for centre, longitude in zip(coarse.vectors(middles), coarse.longitudes(middles)):
        places = positions(grid.pixels, sphere.disc(centre, min(REACH * sigma, 3)))
        places = places[(places >= 0) & inside[places]]
        vectors = grid.vectors(places)
        row = np.exp((vectors @ centre - 1) / sigma**2) * areas[places]
        if variance is not None:
            # Full inverse-noise weights would alias E into B, where hits vary from pixel to pixel.
            own = variance[places] * areas[places]
            row /= 1 + own * np.average(1 / own, weights=row) / NOISY
        row /= row.sum()
        if part == "P":
            turn = _axes(vectors, sphere.longitudes(grid.pixels[places])).conj()
            row = row * np.exp(2j * np.angle(turn @ _axes(centre, longitude)))
        rows.append(row)
        columns.append(places.astype(np.int32))
    ends, shape = np.cumsum([0, *map(len, rows)]), (len(rows), grid.size)
    return sparse.csr_array((np.concatenate(rows), np.concatenate(columns), ends), shape)


class _Selection(NamedTuple):
    places: Indices
    size: int

    @property
    def length(self) -> int:
        return len(self.places)

    def apply(self, values: Map) -> Map:
        return values[self.places]

    def transpose(self, values: Map) -> Map:
        maps = np.zeros_like(values, shape=(len(values), self.size))
        maps[:, self.places] = values
        return maps


class _Smoothing(NamedTuple):
    matrix: sparse.csr_array

    @property
    def length(self) -> int:
        return self.matrix.shape[0]

    def apply(self, values: Map) -> Map:
        return self.matrix @ values

    def transpose(self, values: Map) -> Map:
        return np.ascontiguousarray((values.conj() @ self.matrix).conj())


@dataclass(frozen=True, eq=False)
class Compression:
    """`parts` go by "T" and "P". The values are T, then Q and U by turns."""

    parts: Mapping[str, _Selection | _Smoothing]

    @classmethod
    def of(
        cls,
        grid: Grid,
        inside: Mapping[str, Flags],
        coarse: Pixelisation | None,
        variances: Mapping[str, RealMap],
    ) -> "Compression":
        """Of the pixels `inside`. `variances` are given where the noise is uneven."""
        if coarse is None:
            return cls({k: _Selection(np.flatnonzero(own), grid.size) for k, own in inside.items()})
        return cls(
            {
                k: _Smoothing(_gaussians(grid, own, coarse, variances.get(k), k))
                for k, own in inside.items()
            }
        )

    @cached_property
    def spans(self) -> dict[str, slice]:
        ends = np.cumsum([0, *(WIDTHS[k] * own.length for k, own in self.parts.items())])
        return dict(zip(self.parts, map(slice, ends, ends[1:])))

    @cached_property
    def size(self) -> int:
        return int(max(span.stop for span in self.spans.values()))

    def apply(self, maps: Stokes) -> Reals:
        """Of one map, whose missing fields count as 0."""
        values = np.zeros(self.size)
        for part, own in maps.parts.items():
            if part in self.parts:
                values[self.spans[part]] = self.parts[part].apply(own).view(float)
        return values

    def transpose(self, values: Reals) -> Stokes:
        """From (batch, value), without the fields in which all are 0."""
        maps = {}
        for part, span in self.spans.items():
            if (own := values[:, span]).any():
                own = np.ascontiguousarray(own).view(complex if part == "P" else float)
                maps[part] = self.parts[part].transpose(own)
        return Stokes.from_parts(maps)
