"""Beams and bandpasses, from their settings."""

import logging

import numpy as np

from xpure.arrays import Spectra
from xpure.config.schema import Beam, MapSettings
from xpure.errors import InputError
from xpure.formats.tables.bandpass_file import read_bandpass
from xpure.formats.tables.beam_file import read_beam
from xpure.inputs.analysis.sky import cut_to_run
from xpure.instrument.bandpass import Bandpass
from xpure.instrument.beams import gaussian_beam
from xpure.sources import Source

log = logging.getLogger(__name__)

USUAL_PEAKS = 0.5, 2
POSSIBLE_PEAKS = 0.01, 200  # beyond these, it is a solid angle and no gain


def _normalised(beam: Spectra, label: str) -> Spectra:
    """Divide each field's beam by its first row, or by T's if that is 0, as for E and B."""
    if not beam[0, 0] > 0:
        raise InputError(
            f"{label} is {beam[0, 0]:g} at l = 0, and cannot be normalised. Correct it."
        )
    return beam / np.where(beam[:, :1] > 0, beam[:, :1], beam[0, 0])


def _check_peak(beam: Spectra, source: Source, key: str) -> None:
    """Warn of a beam that does not peak near 1, and refuse one that is far from it."""
    remedy = f"Set `{key}.normalise` to true to divide it by b(0), or to false to keep it so."
    for peak in beam.max(axis=1):
        if peak > 0 and not POSSIBLE_PEAKS[0] < peak < POSSIBLE_PEAKS[1]:
            raise InputError(f"the beam in {source} peaks at {peak:.3g}, not near 1. {remedy}")
        if not USUAL_PEAKS[0] < peak < USUAL_PEAKS[1]:
            log.warning(
                "the beam in %s peaks at %.3g, not near 1. It is used as it is. %s",
                source, peak, remedy,
            )  # fmt: skip
            return


def load_beam(settings: Beam | None, key: str, lmax_signal: int) -> Spectra:
    """Return the amplitudes B_l of T, E and B: (3, lmax_signal + 1). Without a beam, they are 1."""
    settings = settings or Beam(fwhm_arcmin=0)
    if settings.file is None:
        beam = gaussian_beam(settings.fwhm_arcmin or 0, lmax_signal)
    else:
        beam = read_beam(settings.file, key, settings.column, settings.quantity, settings.extension)
        if settings.normalise:
            beam = _normalised(beam, f"{settings.file} (`{key}.file`)")
        elif settings.normalise is None:
            _check_peak(beam, settings.file, key)
    return cut_to_run(
        beam, settings.lmax, lmax_signal, f"{settings.file} (`{key}.file`)", key, what="the beam"
    )


def load_bandpass(settings: MapSettings, key: str) -> Bandpass | None:
    """Return a map's bandpass: that of its file, or else its one frequency, if it has either."""
    nominal = settings.frequency_ghz
    if settings.bandpass is None:
        return None if nominal is None else Bandpass.at(nominal)
    given = settings.bandpass
    bandpass = read_bandpass(
        given.file, f"{key}.bandpass", given.column, given.unit, given.response, given.extension
    )
    passed = bandpass.frequency[bandpass.transmission > 0.05 * bandpass.transmission.max()]
    if nominal is not None and not 0.9 * passed[0] <= nominal <= 1.1 * passed[-1]:
        raise InputError(
            f"`{key}.frequency_ghz` is {nominal:g}, but its `bandpass` passes {passed[0]:g} to "
            f"{passed[-1]:g} GHz. Correct one of them."
        )
    return bandpass
