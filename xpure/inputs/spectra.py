"""Beams and the theory, from their settings."""

import logging

import numpy as np

from xpure.arrays import Spectra
from xpure.config.schema import Beam, Theory
from xpure.errors import InputError
from xpure.formats.beam_file import read_beam
from xpure.formats.theory_file import read_theory
from xpure.instrument.beams import gaussian_beam
from xpure.sky import theory

log = logging.getLogger(__name__)


def load_beam(settings: Beam | None, key: str, lmax_signal: int) -> Spectra:
    """Amplitudes (3, lmax_signal + 1)."""
    settings = settings or Beam(fwhm_arcmin=0)
    end = min(settings.lmax or lmax_signal, lmax_signal)
    if settings.file is None:
        beam = gaussian_beam(settings.fwhm_arcmin or 0, end)
    else:
        beam = read_beam(settings.file, key, settings.column, settings.quantity)
    if beam.shape[1] <= end:
        raise InputError(
            f"{settings.file} (`{key}.file`) ends at l = {beam.shape[1] - 1}, but `lmax_signal` "
            f"is {lmax_signal}. Extend the beam, lower `lmax_signal`, or set `{key}.lmax` to take "
            "it as 0 above that."
        )
    return np.pad(beam[:, : end + 1], ((0, 0), (0, lmax_signal - end)))


def load_theory(settings: Theory, lmax_signal: int) -> Spectra:
    """C_l (3, 3, lmax_signal + 1), before any rotation."""
    if settings.file is None:
        sky, key = theory.built_in(str(settings.name), settings.r or 0), "`theory.name`"
        log.info("  theory: %s with r = %g", settings.name, settings.r or 0)
    else:
        spectra = read_theory(settings.file, settings.columns, settings.quantity, settings.unit)
        sky, key = theory.from_spectra(spectra), f"{settings.file} (`theory.file`)"
    end = min(settings.lmax or lmax_signal, lmax_signal)
    if sky.shape[2] <= end:
        raise InputError(
            f"{key} ends at l = {sky.shape[2] - 1}, but `lmax_signal` is {lmax_signal}. Extend "
            "the theory, lower `lmax_signal`, or set `theory.lmax` to take it as 0 above that."
        )
    sky = np.pad(sky[..., : end + 1], ((0, 0), (0, 0), (0, lmax_signal - end)))
    theory.check_covariance(sky, key)
    if end >= 30 and settings.file and not (settings.quantity and settings.unit):
        plateau = sky[0, 0, 30] * 30 * 31 / (2 * np.pi)
        if plateau and not 30 < plateau < 3e4:
            log.warning(
                "%s gives D_l of TT = %.3g uK^2 at l = 30, where the CMB has about 1000. Set "
                "`theory.quantity` and `theory.unit`, to correct or to confirm this.",
                key,
                plateau,
            )
    return sky
