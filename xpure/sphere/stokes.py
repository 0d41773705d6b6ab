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
    """T, and P = Q + iU in the COSMO convention, on the grid's pixels, in uK."""

    t: RealMap | None
    p: ComplexMap | None

    @classmethod
    def of(cls, part: str, values: Any) -> "Stokes":
        """With only "T" or only "P"."""
        return cls(values, None) if part == "T" else cls(None, values)

    @classmethod
    def from_parts(cls, parts: Mapping[str, Any]) -> "Stokes":
        return cls(parts.get("T"), parts.get("P"))

    @classmethod
    def unstacked(cls, values: RealMap, parts: str) -> "Stokes":
        """Those of "T" and "P" that are in `parts`, from (..., 3, pixel)."""
        t, q, u = np.moveaxis(values, -2, 0)
        return cls(t if "T" in parts else None, complex_map(q, u) if "P" in parts else None)

    def stacked(self) -> RealMap:
        """(..., 3, pixel), with 0 for a field that is absent."""
        t, p = self.parts.get("T", 0.0), self.parts.get("P", 0j)
        return np.stack(np.broadcast_arrays(t.real, p.real, p.imag), axis=-2)

    def each(self, function: Callable[[str, Any], Any]) -> "Stokes":
        """With `function(part, values)` in place of each of "T" and "P" that is present."""
        return self.from_parts({k: function(k, values) for k, values in self.parts.items()})

    def row(self, index: int) -> "Stokes":
        """One of a batch."""
        return self.each(lambda _, values: values[index])

    def zeros(self) -> "Stokes":
        return self.each(lambda _, values: np.zeros_like(values))

    def dot(self, other: "Stokes") -> float:
        """The plain sum of products over the own pixels, in the fields that both have."""
        both = (part for part in self.parts if part in other.parts)
        return sum(float(np.vdot(self.parts[part], other.parts[part]).real) for part in both)

    @property
    def parts(self) -> dict[str, Map]:
        """Those of "T" and "P" that are present."""
        return {k: values for k, values in (("T", self.t), ("P", self.p)) if values is not None}

    def plus(self, part: str, values: Map) -> "Stokes":
        """With these values added to "T" or to "P"."""
        total: Any = self.parts[part] + values
        return Stokes(total, self.p) if part == "T" else Stokes(self.t, total)

    def __add__(self, other: "Stokes") -> "Stokes":
        """The sum, in the fields that both have."""
        t = None if self.t is None or other.t is None else self.t + other.t
        return Stokes(t, None if self.p is None or other.p is None else self.p + other.p)


def complex_map(real: RealMap, imaginary: RealMap) -> ComplexMap:
    """Without the temporary arrays of real + 1j * imaginary."""
    result = np.empty(real.shape, complex)
    result.real, result.imag = real, imaginary
    return result


@dataclass(frozen=True, eq=False)
class PixelCovariance:
    """Of T, Q, U within each pixel, in uK^2: a number or a map for any of COMPONENTS."""

    components: Mapping[str, RealMap | float]
    team: Team = ALONE  # which holds the maps

    def __getitem__(self, name: str) -> RealMap:
        return np.asarray(self.components.get(name, 0.0))

    @property
    def parameters(self) -> object:
        """For hashes."""
        return self.team.parted(self.components)

    @cached_property
    def key(self) -> str:
        return digest(self.parameters)

    def part(self, pixels: slice | Indices | Flags) -> "PixelCovariance":
        return PixelCovariance(
            {k: self[k][pixels] if self[k].ndim else v for k, v in self.components.items()},
            self.team,
        )

    def variance(self, part: str) -> RealMap:
        """Of T, or for "P" the mean of Q's and U's."""
        return self["TT"] if part == "T" else (self["QQ"] + self["UU"]) / 2

    def matrix(self) -> list[list[RealMap]]:
        order = "TQU"
        return [[self[order[min(i, j)] + order[max(i, j)]] for j in range(3)] for i in range(3)]


def first_invalid(matrix: Matrices, slack: float) -> int | None:
    """The first index at which the matrix is not a covariance, if there is one."""
    (a, d, e), (_, b, f), (_, _, c) = matrix
    a, b, c, d, e, f = np.broadcast_arrays(a, b, c, d, e, f)
    margin = 1 + slack
    bad = (a < 0) | (b < 0) | (c < 0) | ~np.isfinite(a + b + c + d + e + f)
    bad |= (d * d > a * b * margin) | (e * e > a * c * margin) | (f * f > b * c * margin)
    bad |= a * b * c * (1 + 4 * slack) + 2 * d * e * f < a * f * f + b * e * e + c * d * d
    return int(np.argmax(bad)) if bad.any() else None


def cholesky(matrix: Matrices) -> list[list[Reals]]:
    """Rows of the lower factor. The matrix may be singular."""
    factor: list[list[Reals]] = []
    for i in range(len(matrix)):
        row: list[Reals] = []
        factor.append(row)
        for j in range(i + 1):
            rest = matrix[i][j] - sum(row[k] * factor[j][k] for k in range(j))
            if i == j:
                row.append(np.sqrt(np.where(rest > 1e-14 * matrix[i][i], rest, 0)))
            else:
                pivot = factor[j][j]
                row.append(np.where(pivot > 0, rest / np.where(pivot > 0, pivot, 1), 0))
    return factor
