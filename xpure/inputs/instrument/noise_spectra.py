"""A noise spectrum from a file, as it stands in the map."""

import logging

import numpy as np

from xpure.arrays import Spectra
from xpure.config.noise import SpectrumFile
from xpure.errors import InputError
from xpure.estimator.bands import Bands
from xpure.formats.tables.noise_file import NoiseCurves, read_noise_spectra
from xpure.names import FIELDS

log = logging.getLogger(__name__)


def _is_deconvolved(settings: SpectrumFile, curves: NoiseCurves, label: str, key: str) -> bool:
    """Say whether the beam is divided out of the curves, and refuse to guess where they say so."""
    if settings.deconvolved is not None:
        return settings.deconvolved
    remedy = f"Set `{key}.deconvolved` to true if the beam is divided out of it, or else to false."
    if curves.says_deconvolved:
        raise InputError(f"{label} says `{curves.says_deconvolved}`. {remedy}")
    if curves.hints_at_beam:
        log.warning(
            "%s says `%s`, but is read as the noise in the map itself. %s",
            label, curves.hints_at_beam, remedy,
        )  # fmt: skip
    return False


def load_noise_spectra(
    settings: SpectrumFile, key: str, fields: str, beam: Spectra, bands: Bands
) -> Spectra:
    """Return N_l of T, E and B, as long as the map's `beam` (3, l), with 0 for absent fields."""
    curves = read_noise_spectra(
        settings.file, key, settings.column, settings.quantity, settings.unit, settings.extension
    )
    label, lmax = f"{settings.file} (`{key}.file`)", beam.shape[1] - 1
    spectra = np.zeros(beam.shape)
    for field in fields:
        if field not in curves.spectra:
            raise InputError(f"{label} has no column for {2 * field}. Add one, or set `fields`.")
        power = curves.spectra[field][: lmax + 1]
        if len(power) <= lmax:
            raise InputError(
                f"{label} ends at l = {len(power) - 1}, but `lmax_signal` is {lmax}. Extend it, "
                "or lower `lmax_signal`."
            )
        if power.min() < 0:
            raise InputError(f"{label} is negative at l = {np.argmax(power < 0)}. Smooth it.")
        spectra[FIELDS.index(field)] = power
    if curves.first > bands.ell_min[0]:
        log.warning(
            "%s starts at l = %d and is held flat below, but the bands start at %d. Extend it, or "
            "start `bins` there.",
            label, curves.first, bands.ell_min[0],
        )  # fmt: skip
    elif curves.first > 2:
        log.info("%s starts at l = %d, and is held flat below", label, curves.first)
    if np.any(beam != 1) and _is_deconvolved(settings, curves, label, key):
        spectra *= beam**2
    return spectra
