"""Sky spectra as matrices: C_l in uK^2, (3, 3, lmax + 1) over T, E and B."""

from collections.abc import Mapping
from importlib.resources import files

import numpy as np

from xpure.arrays import Reals, Spectra
from xpure.errors import InputError
from xpure.names import AUTO_SPECTRA, CROSS_SPECTRA, as_listed, field_indices
from xpure.sphere.stokes import first_invalid


def from_spectra(spectra: Mapping[str, Spectra]) -> Spectra:
    """Arrange named C_l as a matrix (3, 3, l). Without ET it equals TE, and others are 0."""
    matrix = np.zeros((3, 3, len(next(iter(spectra.values())))))
    for name in CROSS_SPECTRA:
        matrix[field_indices(name)] = spectra.get(as_listed(name, spectra), 0)
    return matrix


def cl_from_dl(dl: Spectra) -> Spectra:
    """Return C_l = 2 pi D_l / (l (l + 1)) along a last axis that starts at l = 0, with C_0 = 0."""
    ell = np.arange(dl.shape[-1])
    return dl * np.where(ell > 0, 2 * np.pi / np.maximum(ell * (ell + 1), 1), 0)


def built_in(name: str, r: float) -> Spectra:
    """Read a built-in theory to its end: the lensed scalar C_l plus r times the tensor ones."""
    with (files("xpure") / "data" / f"{name}.npz").open("rb") as stream, np.load(stream) as table:
        dl = table["scalar"].astype(float) + r * table["tensor"].astype(float)
    return from_spectra(dict(zip(AUTO_SPECTRA, cl_from_dl(dl))))


def rotation_matrix(angle: float) -> Reals:
    """Return what Q + iU -> (Q + iU) exp(2 i angle) does to (T, E, B).

    The angle is in radians.
    """
    cos, sin = np.cos(2 * angle), np.sin(2 * angle)
    return np.array([[1, 0, 0], [0, cos, -sin], [0, sin, cos]])


def rotated(sky: Spectra, angle: float) -> Spectra:
    """Return the C_l (..., 3, 3, l) of a sky with its polarisation turned by `angle` radians."""
    turn = rotation_matrix(angle)
    return np.einsum("ax,by,...xyl->...abl", turn, turn, sky)


def check_covariance(sky: Spectra, label: str, remedy: str) -> None:
    """Refuse C_l (3, 3, l) that are not positive semi-definite at every l."""
    ell = first_invalid(sky, slack=1e-4)  # files round to five digits
    if ell is not None:
        values = ", ".join(
            f"{name} = {sky[*field_indices(name), ell]:.4g}" for name in AUTO_SPECTRA
        )
        raise InputError(
            f"{label} cannot be a covariance at l = {ell} (C_l: {values}): it needs TE^2 <= TT EE, "
            f"the same for TB and EB, and no negative TT, EE or BB. {remedy}"
        )


def standard_model(lmax: int) -> Spectra:
    """Return the Planck 2018 C_l up to lmax, with no tensors, and 0 beyond the table's end.

    It serves where a run has no theory, but something has to be judged by one.
    """
    sky = built_in("planck2018", 0)[..., : lmax + 1]
    return np.pad(sky, ((0, 0), (0, 0), (0, lmax + 1 - sky.shape[2])))
