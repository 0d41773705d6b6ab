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
    """Return the coarse pixels that hold any of the grid's."""
    found = [np.unique(coarse.pixels_at(grid.vectors(part))) for part in pixel_chunks(grid.size)]
    return np.unique(np.concatenate(found))


def _axes(vectors: Vectors, longitudes: Reals) -> Complexes:
    """Return south plus i times east in these directions: the axes to which Q + iU refers."""
    z, sine = vectors[..., 2], np.hypot(vectors[..., 0], vectors[..., 1])
    cos, sin = np.cos(longitudes), np.sin(longitudes)
    return np.stack([z * cos - 1j * sin, z * sin + 1j * cos, -sine], axis=-1)


def _gaussians(
    grid: Grid, inside: Flags, coarse: Pixelisation, variance: RealMap | None, part: str
) -> sparse.csr_array:
    """Build K (coarse pixel, pixel), whose rows average the pixels `inside` under a Gaussian.

    For the part "P" they are complex, and turn Q + iU to the axes of the coarse pixel.
    """
    sigma = WIDTH * coarse.resolution
    middles = centres(grid.subset(inside), coarse)
    areas = np.broadcast_to(grid.weights(), grid.size)
    rows, columns = [], []
    for centre, longitude in zip(coarse.vectors(middles), coarse.longitudes(middles)):
        places = positions(grid.pixels, grid.sphere.disc(centre, min(REACH * sigma, 3)))
        places = places[(places >= 0) & inside[places]]
        vectors = grid.vectors(places)
        row = np.exp((vectors @ centre - 1) / sigma**2) * areas[places]
        if variance is not None:
            # Full inverse-noise weights would alias E into B, where hits vary from pixel to pixel.
            noise = variance[places] * areas[places]
            row /= 1 + noise * np.average(1 / noise, weights=row) / NOISY
        row /= row.sum()
        if part == "P":
            turn = _axes(vectors, grid.sphere.longitudes(grid.pixels[places])).conj()
            row = row * np.exp(2j * np.angle(turn @ _axes(centre, longitude)))
        rows.append(row)
        columns.append(places.astype(np.int32))
    ends = np.cumsum([0, *map(len, rows)])
    return sparse.csr_array(
        (np.concatenate(rows), np.concatenate(columns), ends), shape=(len(rows), grid.size)
    )


class _Selection(NamedTuple):
    """K for one part of a map, where it picks the `places` among `size` pixels."""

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
    """K for one part of a map, where it smooths."""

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
    """K for a whole map, with `parts` for "T" and "P". The values are T, then Q and U by turns."""

    parts: Mapping[str, _Selection | _Smoothing]

    @classmethod
    def of(
        cls,
        grid: Grid,
        inside: Mapping[str, Flags],
        coarse: Pixelisation | None,
        variances: Mapping[str, RealMap],
    ) -> "Compression":
        """Build K for the pixels `inside`: as they are, or smoothed around the `coarse` ones.

        `variances` are given for the parts whose noise is uneven.
        """
        return cls(
            {
                part: _Selection(np.flatnonzero(flags), grid.size)
                if coarse is None
                else _Smoothing(_gaussians(grid, flags, coarse, variances.get(part), part))
                for part, flags in inside.items()
            }
        )

    @cached_property
    def spans(self) -> dict[str, slice]:
        """Where the values of "T" and of "P" stand among all."""
        ends = np.cumsum([0, *(WIDTHS[part] * k.length for part, k in self.parts.items())])
        return dict(zip(self.parts, map(slice, ends, ends[1:])))

    @cached_property
    def size(self) -> int:
        """The number of values."""
        return int(max(span.stop for span in self.spans.values()))

    def apply(self, maps: Stokes) -> Reals:
        """Return the values K d of one map, whose missing parts count as 0."""
        values = np.zeros(self.size)
        for part, pixels in maps.parts.items():
            if part in self.parts:
                values[self.spans[part]] = self.parts[part].apply(pixels).view(float)
        return values

    def transpose(self, values: Reals) -> Stokes:
        """Apply K^T to (batch, value). The maps lack any part whose values are all 0."""
        maps = {}
        for part, span in self.spans.items():
            if values[:, span].any():
                rows = np.ascontiguousarray(values[:, span]).view(complex if part == "P" else float)
                maps[part] = self.parts[part].transpose(rows)
        return Stokes.from_parts(maps)
