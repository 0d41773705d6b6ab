"""The one way from the sky to a map: a matrix in each l."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from xpure.arrays import Multipoles, Spectra
from xpure.digest import digest
from xpure.sky.model import Sky


@dataclass(frozen=True, eq=False)
class Response:
    """The matrix R that takes T, E and B of each component of the sky to those of one map.

    `smoothing` is the beam times the pixel window, (3, l). `scales` say how strongly the map sees
    each component, from its bandpass. The first is the CMB's, and is 1.
    """

    smoothing: Spectra
    scales: tuple[float, ...] = (1.0,)

    @cached_property
    def matrix(self) -> Spectra:
        """Return R: (field of the map, component x field, l)."""
        diagonal = np.eye(3)[..., None] * self.smoothing
        return np.concatenate([scale * diagonal for scale in self.scales], axis=1)

    @cached_property
    def key(self) -> str:
        return digest(self.smoothing, self.scales)

    @property
    def lmax(self) -> int:
        return self.smoothing.shape[1] - 1

    def with_components(self, sky: Sky) -> Spectra:
        """Return C R^T, the C_l between the sky and this map: (component x field, field, l)."""
        return np.einsum("abl,xbl->axl", sky.matrix, self.matrix)

    def between(self, other: "Response", sky: Sky) -> Spectra:
        """Return R C R'^T, the C_l between this map and another: (3, 3, l), in uK^2."""
        return np.einsum("xal,ayl->xyl", self.matrix, other.with_components(sky))

    def power(self, sky: Sky) -> Spectra:
        """Return TT, EE and BB of the sky in this map: C_l (3, l), in uK^2."""
        return np.einsum("xxl->xl", self.between(self, sky))


def mix_fields(matrix: Spectra, multipoles: Multipoles) -> Multipoles:
    """Multiply a block (field, m, l) by a matrix (new field, field, l) that ends at the same l."""
    # Real products are quicker than complex ones, and most elements of the matrix are 0.
    values = multipoles.view(float)
    factors = np.repeat(matrix[..., -multipoles.shape[2] :], 2, axis=2)
    mixed = np.empty((len(matrix), *values.shape[1:]))
    for total, row in zip(mixed, factors):
        first, *others = np.flatnonzero(row.any(axis=1)).tolist() or [0]
        np.multiply(row[first], values[first], out=total)
        for field in others:
            total += row[field] * values[field]
    return mixed.view(complex)
