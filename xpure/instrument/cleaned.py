"""The map that several would give together, with the least noise and foregrounds in each l.

It is never made. Its beam and noise are those by which `shared_weights` weighs all of them.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from xpure.arrays import Flags, RealMap, Spectra
from xpure.instrument.channel import Channel
from xpure.instrument.coloured_noise import ColouredNoise
from xpure.instrument.noise import Noise, WhiteNoise
from xpure.instrument.response import Response
from xpure.names import FIELDS
from xpure.sky.model import Sky
from xpure.sphere.grids.grid import Grid
from xpure.sphere.stokes import PixelCovariance

COMPONENTS_OF = {"T": ("TT",), "B": ("QQ", "QU", "UU")}  # by the field that sets their level
NEARLY_WHITE = 0.02  # an excess that is not worth its transforms


def _least_variance(beams: Spectra, noises: Spectra, foregrounds: Spectra) -> tuple[Spectra, ...]:
    """Combine maps into one with a beam of 1. Return their weights (map, l), and its C_l.

    `beams` and `noises` are (map, l), and the `foregrounds` (map, map, l) have no beam.
    """
    rms = np.sqrt(noises.clip(1e-100))
    seen = (beams / rms).T  # in units of the noise, where the matrix is well conditioned
    matrix = np.eye(len(beams)) + seen[:, :, None] * foregrounds.T * seen[:, None, :]
    solved = np.einsum("lij,lj->li", np.linalg.pinv(matrix, hermitian=True), seen)
    power = 1 / np.sum(solved * seen, axis=1).clip(1e-100)
    return solved.T / rms * power, power


def cleaned_channel(
    grid: Grid, channels: Sequence[Channel], observed: Flags, sky: Sky | None, ell: range
) -> Channel:
    """Return the channel of the combination that keeps the CMB, for maps that all have noise.

    It has the beam of the map that counts most within `ell`, and what remains of the foregrounds
    counts as noise.
    """
    lmax, components = channels[0].response.lmax, dict[str, RealMap | float]()
    models: list[Noise] = [channel.noise for channel in channels if channel.noise]
    beams = np.array([channel.response.smoothing for channel in channels])
    noises = np.array([model.spectra(grid, observed) * np.ones(lmax + 1) for model in models])
    scales = np.array([channel.response.scales[1:] for channel in channels])
    others = sky.spectra[1:, 1:] if sky else np.zeros((0, 0, 3, 3, lmax + 1))
    foregrounds = np.einsum("ia,jb,abxxl->xijl", scales, scales, others)

    smoothing, power = np.ones((2, 3, lmax + 1))
    for row, field in enumerate(FIELDS):
        if not any(has_field := [field in channel.fields for channel in channels]):
            continue
        seen = beams[:, row] * np.array(has_field)[:, None]
        weights, residual = _least_variance(seen, noises[:, row], foregrounds[row])
        smoothing[row] = seen[np.mean((weights * seen)[:, ell], axis=1).argmax()]
        power[row] = residual * smoothing[row] ** 2
        shares = np.mean((weights * smoothing[row])[:, ell] ** 2, axis=1)
        for name in COMPONENTS_OF.get(field, ()):
            components[name] = sum(s * model.covariance[name] for s, model in zip(shares, models))

    # The pattern of the noise is scaled to its least level, and the rest is its colour.
    least = power[[0, 2, 2]][:, ell].min(axis=1, keepdims=True).clip(1e-300)
    levels = WhiteNoise(PixelCovariance(components, grid.team)).spectra(grid, observed)
    factors = (least / levels.clip(1e-300)).ravel()
    covariance = PixelCovariance(
        {name: values * factors[int(name != "TT")] for name, values in components.items()},
        grid.team,
    )
    excess = np.pad((power / least - 1)[:, 2:].clip(0), ((0, 0), (2, 0)))
    is_white = excess[:, ell].max() < NEARLY_WHITE
    noise = WhiteNoise(covariance) if is_white else ColouredNoise(grid, covariance, excess)
    cmb_alone = (1.0,) + (0.0,) * scales.shape[1]
    return replace(channels[0], response=Response(smoothing, cmb_alone), noise=noise)
