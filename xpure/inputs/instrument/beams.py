"""Beams and bandpasses, from their settings."""

import numpy as np

from xpure.arrays import Spectra
from xpure.config.schema import Beam, MapSettings
from xpure.errors import InputError
from xpure.formats.tables.bandpass_file import read_bandpass
from xpure.formats.tables.beam_file import read_beam
from xpure.instrument.bandpass import Bandpass
from xpure.instrument.beams import gaussian_beam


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


def load_bandpass(settings: MapSettings, key: str) -> Bandpass | None:
    nominal = settings.frequency_ghz
    if settings.bandpass is None:
        return None if nominal is None else Bandpass.at(nominal)
    bandpass = read_bandpass(settings.bandpass, f"`{key}.bandpass`")
    passed = bandpass.frequency[bandpass.transmission > 0.05 * bandpass.transmission.max()]
    if nominal is not None and not 0.9 * passed[0] <= nominal <= 1.1 * passed[-1]:
        raise InputError(
            f"`{key}.frequency_ghz` is {nominal:g}, but its `bandpass` passes {passed[0]:g} to "
            f"{passed[-1]:g} GHz. Correct one of them."
        )
    return bandpass
