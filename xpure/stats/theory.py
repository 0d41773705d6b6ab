"""Sky spectra as matrices: C_l in uK^2, (3, 3, lmax + 1) over T, E and B."""

from collections.abc import Mapping, Sequence
from importlib.resources import files

import numpy as np

from xpure.arrays import Array
from xpure.errors import InputError
from xpure.estimator.names import field_indices

BUILT_IN = ("wmap7", "planck2018")


def from_spectra(spectra: Mapping[str, Array]) -> Array:
    """Missing spectra are 0."""
    matrix = np.zeros((3, 3, len(next(iter(spectra.values())))))
    for name, values in spectra.items():
        x, y = field_indices(name)
        matrix[x, y] = matrix[y, x] = values
    return matrix


def cl_from_dl(dl: Array) -> Array:
    ell = np.arange(dl.shape[-1])
    return dl * np.where(ell > 0, 2 * np.pi / np.maximum(ell * (ell + 1), 1), 0)


def built_in(name: str, r: float) -> Array:
    """Lensed scalar spectra plus r times the tensor ones, to the end of the table."""
    with (files("xpure") / "data" / f"{name}.npz").open("rb") as stream, np.load(stream) as table:
        dl = table["scalar"].astype(float) + r * table["tensor"].astype(float)
    return from_spectra(dict(zip(("TT", "EE", "BB", "TE"), cl_from_dl(dl))))


def rotation_matrix(angle: float) -> Array:
    """What Q + iU -> (Q + iU) exp(2 i angle) does to (T, E, B). The angle is in radians."""
    cos, sin = np.cos(2 * angle), np.sin(2 * angle)
    return np.array([[1, 0, 0], [0, cos, -sin], [0, sin, cos]])


def rotated(sky: Array, angle: float) -> Array:
    turn = rotation_matrix(angle)
    return np.einsum("ax,by,xyl->abl", turn, turn, sky)


def first_invalid(matrix: Sequence[Sequence[Array]] | Array, slack: float) -> int | None:
    """The first index at which a 3 x 3 matrix of arrays is not a covariance, if there is one."""
    (a, d, e), (_, b, f), (_, _, c) = matrix
    a, b, c, d, e, f = np.broadcast_arrays(a, b, c, d, e, f)
    margin = 1 + slack
    bad = (a < 0) | (b < 0) | (c < 0) | ~np.isfinite(a + b + c + d + e + f)
    bad |= (d * d > a * b * margin) | (e * e > a * c * margin) | (f * f > b * c * margin)
    bad |= a * b * c * (1 + 4 * slack) + 2 * d * e * f < a * f * f + b * e * e + c * d * d
    return int(np.argmax(bad)) if bad.any() else None


def check_covariance(sky: Array, label: str) -> None:
    ell = first_invalid(sky, slack=1e-4)  # files round to five digits
    if ell is not None:
        values = ", ".join(
            f"{name} = {sky[*field_indices(name), ell]:.4g}"
            for name in ("TT", "EE", "BB", "TE", "TB", "EB")
        )
        raise InputError(
            f"{label} cannot be a covariance at l = {ell} (C_l: {values}): it needs TE^2 <= TT EE, "
            "the same for TB and EB, and no negative TT, EE or BB. Check the order of its "
            "columns, which `theory.columns` sets."
        )


def cholesky(matrix: Sequence[Sequence[Array]] | Array) -> list[list[Array]]:
    """Rows of the lower factor of a 3 x 3 matrix of arrays, which may be singular."""
    factor: list[list[Array]] = []
    for i in range(3):
        row: list[Array] = []
        factor.append(row)
        for j in range(i + 1):
            rest = matrix[i][j] - sum(row[k] * factor[j][k] for k in range(j))
            if i == j:
                row.append(np.sqrt(np.where(rest > 1e-14 * matrix[i][i], rest, 0)))
            else:
                pivot = factor[j][j]
                row.append(np.where(pivot > 0, rest / np.where(pivot > 0, pivot, 1), 0))
    return factor
