"""The theory and the foregrounds, and how strongly each map sees them."""

import logging
from functools import partial

import numpy as np

from xpure.arrays import Spectra
from xpure.config.schema import Config
from xpure.config.sky import Dust, Galactic, SpectraFile, Synchrotron, Theory
from xpure.errors import InputError
from xpure.formats.tables.bandpass_file import check_frequency
from xpure.formats.tables.theory_file import read_theory
from xpure.inputs.settings import flattened
from xpure.instrument.bandpass import Bandpass
from xpure.records.model import SkyModel
from xpure.sky import foregrounds, theory
from xpure.sky.model import Sky

log = logging.getLogger(__name__)


def cut_to_run(
    values: Spectra, lmax: int | None, lmax_signal: int, label: str, key: str, what: str = "it"
) -> Spectra:
    """Return spectra or a beam (..., l) up to `lmax_signal`, with 0 above their own `lmax`.

    They are refused if they end too soon. `label`, `key` and `what` name them in that message.
    """
    end = min(lmax or lmax_signal, lmax_signal)
    if values.shape[-1] <= end:
        raise InputError(
            f"{label} ends at l = {values.shape[-1] - 1}, but `lmax_signal` is {lmax_signal}. "
            f"Extend {what}, lower `lmax_signal`, or set `{key}.lmax` to take it as 0 above that."
        )
    return np.pad(values[..., : end + 1], [(0, 0)] * (values.ndim - 1) + [(0, lmax_signal - end)])


def _from_file(settings: SpectraFile, key: str, lmax_signal: int) -> Spectra:
    """Read the C_l of one component of the sky: (3, 3, lmax_signal + 1), in uK^2."""
    assert settings.file is not None
    spectra = read_theory(
        settings.file, key, settings.columns, settings.quantity, settings.unit, settings.extension
    )
    label = f"{settings.file} (`{key}.file`)"
    sky = cut_to_run(theory.from_spectra(spectra), settings.lmax, lmax_signal, label, key)
    theory.check_covariance(
        sky, label, f"Check the order of its columns, which `{key}.columns` sets."
    )
    return sky


def _theory(settings: Theory, lmax_signal: int) -> Spectra:
    """Return the C_l of the CMB, and warn of a file that seems to be in other units."""
    if settings.file is None:
        log.info("theory: %s with r = %g", settings.name, settings.r or 0)
        table = theory.built_in(str(settings.name), settings.r or 0)
        return cut_to_run(table, settings.lmax, lmax_signal, "`theory.name`", "theory")
    sky = _from_file(settings, "theory", lmax_signal)
    if lmax_signal >= 30 and not (settings.quantity and settings.unit):
        plateau = sky[0, 0, 30] * 30 * 31 / (2 * np.pi)
        if plateau and not 30 < plateau < 3e4:
            log.warning(
                "%s (`theory.file`) gives D_l of TT = %.3g uK^2 at l = 30, where the CMB has about "
                "1000. Set `theory.quantity` and `theory.unit`, to correct or to confirm this.",
                settings.file,
                plateau,
            )
    return sky


def _tensors(settings: Theory, lmax_signal: int) -> Spectra:
    """Return the C_l of r = 1. A theory from a file borrows those of planck2018."""
    name = settings.name or "planck2018"
    table = theory.built_in(name, 1) - theory.built_in(name, 0)
    end = min(settings.lmax or lmax_signal, table.shape[2] - 1)
    return cut_to_run(table, end, lmax_signal, name, "theory")


def _galactic(settings: Galactic, key: str, lmax: int) -> Spectra:
    """Return the C_l of dust or synchrotron at its pivot frequency: (3, 3, lmax + 1)."""
    sky = theory.from_spectra(
        {
            name: foregrounds.power_law(law.amplitude, law.alpha, lmax)
            for name, law in settings.laws.items()
        }
    )
    theory.check_covariance(sky, f"`{key}`", "Check its amplitudes and slopes.")
    return sky


def load_sky(config: Config, lmax_signal: int) -> SkyModel | None:
    """Read the theory and the foregrounds, if the config has them."""
    if config.theory is not None:
        return sky_model(config, with_foregrounds(config, _theory(config.theory, lmax_signal)))
    if config.foregrounds.galactic or config.foregrounds.components:
        raise InputError("`foregrounds` need a `theory`. Add one, as in {name: planck2018}.")
    return None


def sky_model(config: Config, sky: Sky) -> SkyModel:
    """Describe a sky by the names of its foregrounds, and by the numbers in its config."""
    assert config.theory is not None
    keys = config.foregrounds.model_dump(exclude={"components"}, exclude_none=True)
    parameters = {
        "theory.rotation_deg": config.theory.rotation_deg,
        **flattened(keys, "foregrounds."),
    }
    if config.theory.file is None:
        parameters["theory.r"] = config.theory.r or 0
    return SkyModel(
        sky,
        (*config.foregrounds.galactic, *config.foregrounds.components),
        _tensors(config.theory, sky.cmb.shape[2] - 1),
        {key: float(value) for key, value in parameters.items()},
    )


def with_foregrounds(config: Config, cmb: Spectra) -> Sky:
    """Add dust, synchrotron and further components to the CMB, as far as the config has them."""
    settings, lmax_signal = config.foregrounds, cmb.shape[2] - 1
    galactic = [
        _galactic(section, f"foregrounds.{name}", lmax_signal)
        for name, section in settings.galactic.items()
    ]
    others = [
        _from_file(section, f"foregrounds.components.{name}", lmax_signal)
        for name, section in settings.components.items()
    ]
    sky = Sky.of(cmb, *galactic, *others)
    if settings.correlation:
        sky.spectra[1, 2] = sky.spectra[2, 1] = foregrounds.correlated(
            galactic[0], galactic[1], settings.correlation
        )
        # T, E and B of dust and synchrotron together must still have a covariance.
        values = np.linalg.eigvalsh(np.moveaxis(sky.matrix[3:9, 3:9], 2, 0))
        if np.any(values[:, 0] < -1e-12 * values[:, -1]):
            raise InputError(
                "`foregrounds.correlation` is more than their TE, TB and EB allow. Lower it."
            )
    return sky


def _galactic_scale(settings: Dust | Synchrotron, bandpass: Bandpass) -> float:
    """Return a foreground's amplitude in a bandpass over that at its pivot, in CMB units."""
    emission = (
        partial(foregrounds.dust_emission, beta=settings.beta, kelvin=settings.temperature_K)
        if isinstance(settings, Dust)
        else partial(foregrounds.synchrotron_emission, beta=settings.beta)
    )
    seen, pivot = (
        band.response(emission) / band.response(foregrounds.cmb_emission)
        for band in (bandpass, Bandpass.at(settings.pivot_ghz))
    )
    return seen / pivot


def scales_of(config: Config, name: str, bandpass: Bandpass | None) -> tuple[float, ...]:
    """Return the factor on each component of the sky in this map. The CMB's is first, and 1."""
    scales = {}
    for kind, galactic in config.foregrounds.galactic.items():
        check_frequency(f"`foregrounds.{kind}`", name, bandpass)
        assert bandpass is not None
        scales[kind] = _galactic_scale(galactic, bandpass)
    for kind, component in config.foregrounds.components.items():
        key = f"foregrounds.components.{kind}.scale"
        if (word := config.listed_as(name, component.scale, key)) is None:
            raise InputError(
                f"`{key}` lacks `{name}`. Add it or its group, with 0 if it sees none."
            )
        scales[kind] = component.scale[word]
    if scales:
        listed = ", ".join(f"{kind} times {scale:.4g}" for kind, scale in scales.items())
        log.info("maps.%s: %s", name, listed)
    return 1.0, *scales.values()
