"""T, Q and U on a grid, and covariances between the three."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from xpure.arrays import ComplexMap, Flags, Indices, Map, RealMap, Reals
from xpure.digest import digest
from xpure.sphere.distributed.team import ALONE, Team

COMPONENTS = ("TT", "TQ", "TU", "QQ", "QU", "UU")

# A 3 x 3 matrix whose entries are arrays, over pixels or over l.
Matrices = Sequence[Sequence[Reals]] | Reals


@dataclass(frozen=True, eq=False)
class Stokes:
    """The maps T and P = Q + iU on a grid's pixels, in uK and in the COSMO convention.

    "T" and "P" are called its parts, and either may be absent. Leading axes hold a batch of maps.
    """

    t: RealMap | None
    p: ComplexMap | None

    @classmethod
    def of(cls, part: str, values: Any) -> "Stokes":
        """Return maps that have only the part "T", or only "P"."""
        return cls(values, None) if part == "T" else cls(None, values)

    @classmethod
    def from_parts(cls, parts: Mapping[str, Any]) -> "Stokes":
        """Return the maps that a mapping holds under "T" and "P"."""
        return cls(parts.get("T"), parts.get("P"))

    @classmethod
    def unstacked(cls, values: RealMap, parts: str) -> "Stokes":
        """Split an array (..., 3, pixel) of T, Q and U, keeping those of "T" and "P" in `parts`."""
        t, q, u = np.moveaxis(values, -2, 0)
        return cls(t if "T" in parts else None, complex_map(q, u) if "P" in parts else None)

    def stacked(self) -> RealMap:
        """Return T, Q and U as one array (..., 3, pixel), with 0 for a part that is absent."""
        t, p = self.parts.get("T", 0.0), self.parts.get("P", 0j)
        return np.stack(np.broadcast_arrays(t.real, p.real, p.imag), axis=-2)

    def each(self, function: Callable[[str, Any], Any]) -> "Stokes":
        """Return these maps with `function(part, values)` in place of each part."""
        return self.from_parts({k: function(k, values) for k, values in self.parts.items()})

    def row(self, index: int) -> "Stokes":
        """Return one map of a batch."""
        return self.each(lambda _, values: values[index])

    def zeros(self) -> "Stokes":
        """Return maps of zeros with the same parts and shapes."""
        return self.each(lambda _, values: np.zeros_like(values))

    def dot(self, other: "Stokes") -> float:
        """Sum the products over this member's pixels, without weights, in the parts both have."""
        both = (part for part in self.parts if part in other.parts)
        return sum(float(np.vdot(self.parts[part], other.parts[part]).real) for part in both)

    @property
    def parts(self) -> dict[str, Map]:
        """The maps that are present, under "T" and "P"."""
        return {k: values for k, values in (("T", self.t), ("P", self.p)) if values is not None}

    def plus(self, part: str, values: Map) -> "Stokes":
        """Return these maps with `values` added to the part "T" or "P"."""
        return self.from_parts(self.parts | {part: self.parts[part] + values})

    def __add__(self, other: "Stokes") -> "Stokes":
        """Return the sum, in the parts that both have."""
        return self.each(lambda k, values: values + other.parts[k] if k in other.parts else None)


def complex_map(real: RealMap, imaginary: RealMap) -> ComplexMap:
    """Return real + 1j * imaginary, without the temporary arrays of that expression."""
    result = np.empty(real.shape, complex)
    result.real, result.imag = real, imaginary
    return result


@dataclass(frozen=True, eq=False)
class PixelCovariance:
    """The covariance of T, Q and U within each pixel, in uK^2.

    `components` holds a number or a map for any of COMPONENTS. Those that it lacks are 0.
    """

    components: Mapping[str, RealMap | float]
    team: Team = ALONE  # which holds the maps

    def __getitem__(self, name: str) -> RealMap:
        return np.asarray(self.components.get(name, 0.0))

    @property
    def parameters(self) -> object:
        """The components in the form that `digest` hashes alike for any size of team."""
        return self.team.parted(self.components)

    @cached_property
    def key(self) -> str:
        """A hash of the components."""
        return digest(self.parameters)

    def part(self, pixels: slice | Indices | Flags) -> "PixelCovariance":
        """Return the covariance on some of its pixels."""
        return PixelCovariance(
            {k: self[k][pixels] if self[k].ndim else v for k, v in self.components.items()},
            self.team,
        )

    def variance(self, part: str) -> RealMap:
        """Return the variance of "T", or for "P" the mean of those of Q and U."""
        return self["TT"] if part == "T" else (self["QQ"] + self["UU"]) / 2

    def matrix(self) -> list[list[RealMap]]:
        """Return the symmetric 3 x 3 matrix over T, Q and U, whose entries are numbers or maps."""
        tt, tq, tu, qq, qu, uu = (self[name] for name in COMPONENTS)
        return [[tt, tq, tu], [tq, qq, qu], [tu, qu, uu]]


def first_invalid(matrix: Matrices, slack: float) -> int | None:
    """Return the first index at which a 3 x 3 matrix is not a covariance, or None.

    A covariance is finite, and none of its principal minors is negative by more than the relative
    `slack` allows.
    """
    (a, d, e), (_, b, f), (_, _, c) = matrix
    a, b, c, d, e, f = np.broadcast_arrays(a, b, c, d, e, f)
    margin = 1 + slack
    bad = (a < 0) | (b < 0) | (c < 0) | ~np.isfinite(a + b + c + d + e + f)
    bad |= (d * d > a * b * margin) | (e * e > a * c * margin) | (f * f > b * c * margin)
    bad |= a * b * c * (1 + 4 * slack) + 2 * d * e * f < a * f * f + b * e * e + c * d * d
    return int(np.argmax(bad)) if bad.any() else None


def cholesky(matrix: Matrices) -> list[list[Reals]]:
    """Return the rows of the lower Cholesky factor of a matrix of arrays, which may be singular."""
    factor: list[list[Reals]] = [[] for _ in matrix]
    for i, row in enumerate(factor):
        for j in range(i + 1):
            rest = matrix[i][j] - sum(row[k] * factor[j][k] for k in range(j))
            if i == j:
                row.append(np.sqrt(np.where(rest > 1e-14 * matrix[i][i], rest, 0)))
            else:
                pivot = factor[j][j]
                row.append(np.where(pivot > 0, rest / np.where(pivot > 0, pivot, 1), 0))
    return factor
