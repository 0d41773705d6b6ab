"""Beams, noise and theory, from their settings."""

import logging
from dataclasses import dataclass

import numpy as np

from xpure.arrays import Array
from xpure.config.schema import Beam, CovarianceFile, Hits, MapSettings, NoiseSettings, Theory
from xpure.errors import InputError
from xpure.estimator.noise import Noise
from xpure.formats.map_columns import covariance_columns, hits_column, is_iau, unit_scales
from xpure.formats.tables import read_beam
from xpure.formats.theory_file import read_theory
from xpure.pipeline.map_files import Support, refuse_bad_pixels
from xpure.pipeline.sources import Sources
from xpure.sphere.beams import gaussian_beam
from xpure.sphere.grid import Grid
from xpure.stats import theory
from xpure.windows import balloon

log = logging.getLogger(__name__)

ARCMIN = np.radians(1 / 60)
NEEDED = {"T": ("TT",), "P": ("QQ", "UU")}


def load_beam(settings: Beam | None, key: str, lmax_signal: int) -> Array:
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


def load_theory(settings: Theory, lmax_signal: int) -> Array:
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


@dataclass(frozen=True, eq=False)
class NoiseReading:
    """Pixel covariances as read: NaN where unknown, and perhaps still to be normalised."""

    covariance: dict[str, Array | float]
    mean_variance: dict[str, float]
    label: str

    def unknown(self, kind: str) -> Array:
        names = [name for name in self.covariance if (name == "TT") == (kind == "T")]
        return np.isnan(sum(self.covariance[name] for name in names))

    def finish(self, support: Support, name: str) -> Noise:
        for kind, used in support.items():
            refuse_bad_pixels(self.unknown(kind) & used, f"{self.label} has no valid value", name)
        result: dict[str, Array | float] = {}
        shared: dict[int, Array] = {}  # QQ and UU are often one array
        for component, values in self.covariance.items():
            inside = support.get("T" if component == "TT" else "P")
            if inside is None or not isinstance(values, np.ndarray):
                result[component] = 0.0 if inside is None else values
                continue
            if id(values) not in shared:
                shared[id(values)] = np.where(inside, values, 0)
                if component in self.mean_variance:
                    shared[id(values)] *= self.mean_variance[component] / values[inside].mean()
            result[component] = shared[id(values)]
        if "T" in support and "P" in support:
            for component in result.keys() & {"TQ", "TU"}:
                result[component] = np.where(support["T"], result[component], 0)
        noise = Noise(result)
        if theory.first_invalid(noise.matrix(), slack=1e-4) is not None:
            raise InputError(
                f"{self.label} is not a covariance in every pixel: a variance is negative, or a "
                "correlation is above 1. Check the order and the units of its `columns`."
            )
        return noise


def _inverse_hits(sources: Sources, grid: Grid, hits: Hits, key: str) -> Array:
    if hits.balloon is not None:
        counts = balloon.hits(grid, **hits.balloon.model_dump())
    else:
        assert hits.file is not None
        file = sources.open(hits.file, key, hits.ordering, "hits")
        column = hits_column(file, hits.column)
        sources.describe(file, [column])
        counts = sources.take(file, [column], grid, "hits")[0]
    return 1 / np.where(counts > 0, counts, np.nan)


def _read_covariance(
    sources: Sources,
    grid: Grid,
    settings: CovarianceFile,
    key: str,
    owner: MapSettings,
    fields: str,
) -> dict[str, Array | float]:
    # What the map's keys say of its file also holds for that file's covariance columns.
    defaults = owner if settings.file == owner.file else MapSettings()
    file = sources.open(settings.file, key, settings.ordering or defaults.ordering, "covariance")
    columns = covariance_columns(file, settings.columns)
    kinds = {"T": "T" in fields, "P": "E" in fields}
    missing = [
        name
        for kind, names in NEEDED.items()
        for name in names
        if kinds[kind] and name not in columns
    ]
    if missing:
        raise InputError(
            f"{file.label} has no column for {', '.join(missing)}. Name it in `{key}.columns`."
        )
    columns = {n: c for n, c in columns.items() if all(kinds["T" if x == "T" else "P"] for x in n)}
    scales = unit_scales(file, list(columns.values()), settings.unit or defaults.unit, 2)
    convention = settings.convention or (
        None if file.convention_card() and defaults is not owner else owner.convention
    )
    iau = is_iau(file, convention)
    signs = [-1 if iau and name in ("TU", "QU") else 1 for name in columns]
    sources.describe(
        file,
        list(columns.values()),
        f"1 unit = {scales[0]:g} uK^2",
        "IAU convention" if iau else "COSMO convention",
    )
    scaled = [
        column.times(sign * scale) for column, sign, scale in zip(columns.values(), signs, scales)
    ]
    return dict(zip(columns, sources.take(file, scaled, grid, "covariance")))


def read_noise(
    sources: Sources,
    grid: Grid,
    settings: NoiseSettings | None,
    key: str,
    owner: MapSettings,
    fields: str,
) -> NoiseReading | None:
    """None if the settings hold no model of the noise in each pixel."""
    if settings is not None and settings.covariance is not None:
        key = f"{key}.covariance"
        covariance = _read_covariance(sources, grid, settings.covariance, key, owner, fields)
        return NoiseReading(covariance, {}, f"{settings.covariance.file} (`{key}`)")
    levels = (settings.uK_arcmin or settings.uK_per_hit) if settings else None
    if settings is None or levels is None:
        return None
    scale = ARCMIN**2 / grid.pixel_area if settings.uK_arcmin else 1
    variance = {"TT": levels.T**2 * scale, "QQ": levels.P**2 * scale, "UU": levels.P**2 * scale}
    shape = _inverse_hits(sources, grid, settings.hits, f"{key}.hits") if settings.hits else 1.0
    covariance = {"TT": variance["TT"] * shape}
    if settings.polarisation_hits:
        shape = _inverse_hits(sources, grid, settings.polarisation_hits, f"{key}.polarisation_hits")
    covariance["QQ"] = covariance["UU"] = variance["QQ"] * shape
    mean_variance = {k: v for k, v in variance.items() if v and settings.uK_arcmin}
    return NoiseReading(covariance, mean_variance, f"`{key}.hits`")
