"""Beams and bandpasses, from their settings."""

from xpure.arrays import Spectra
from xpure.config.schema import Beam, MapSettings
from xpure.errors import InputError
from xpure.formats.tables.bandpass_file import read_bandpass
from xpure.formats.tables.beam_file import read_beam
from xpure.inputs.analysis.sky import cut_to_run
from xpure.instrument.bandpass import Bandpass
from xpure.instrument.beams import gaussian_beam


def load_beam(settings: Beam | None, key: str, lmax_signal: int) -> Spectra:
    """Return the amplitudes B_l of T, E and B: (3, lmax_signal + 1). Without a beam, they are 1."""
    settings = settings or Beam(fwhm_arcmin=0)
    if settings.file is None:
        beam = gaussian_beam(settings.fwhm_arcmin or 0, lmax_signal)
    else:
        beam = read_beam(settings.file, key, settings.column, settings.quantity)
    return cut_to_run(
        beam, settings.lmax, lmax_signal, f"{settings.file} (`{key}.file`)", key, what="the beam"
    )


def load_bandpass(settings: MapSettings, key: str) -> Bandpass | None:
    """Return a map's bandpass: that of its file, or else its one frequency, if it has either."""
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
