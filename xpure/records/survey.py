"""Everything that a run needs, checked and on one grid. It holds no config and no path."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from enum import Flag, auto
from functools import cached_property
from typing import Protocol

from xpure.arrays import Flags, Reals, Spectra
from xpure.estimator.bands import Bands
from xpure.estimator.data_vector import Combination
from xpure.estimator.design import WindowSet
from xpure.estimator.pairing import Pairing
from xpure.inference.fit import FitPlan
from xpure.instrument.bandpass import Bandpass
from xpure.instrument.channel import Channel
from xpure.instrument.split_noise import SplitSpectrum
from xpure.instrument.templates import Templates
from xpure.names import COMBINED, QUADRATIC, tracers_of
from xpure.sky.model import Sky
from xpure.sky.theory import Tensors, standard_model
from xpure.sphere.grids.grid import Grid
from xpure.sphere.grids.pixelisation import Pixelisation
from xpure.sphere.stokes import Stokes
from xpure.windows.recipes import Recipe

# Where a map's windows are not 0, for "T" and for "P".
Support = Mapping[str, Flags]

CONVERTING = "converting maps"  # the one of the whole steps that simulations repeat


class MapSeries(Protocol):
    """The user's own simulations of a map, each read when its turn comes."""

    @property
    def stamps(self) -> Sequence[object]:
        """For each, something that changes when it does."""

    def read(self, index: int) -> Stokes: ...


@dataclass(frozen=True, eq=False)
class Trials:
    """Skies before and after the user's own filters, as each map sees them.

    A map with no such filter has its inputs for outputs. The members of a set share their phases.
    """

    sets: Sequence[Sequence[int]]
    inputs: Sequence[MapSeries]
    outputs: Sequence[MapSeries]


@dataclass(frozen=True, eq=False)
class SurveyMap:
    """`channel` is the model that the analysis assumes, `simulated` the one that is drawn from.

    `windows` holds, by role, a window set or its recipe for each band, guards included.
    `observed` and the simulations are filtered, but still hold their `templates`, except for the
    monopole and dipole that were `removed`. `filter_key` names a filter that has no operator.
    """

    channel: Channel
    simulated: Channel
    beam: Spectra
    support: Support
    windows: Mapping[str, Sequence[WindowSet | Recipe]]
    observed: Stokes | None = None
    simulations: MapSeries | None = None
    noise_maps: MapSeries | None = None
    premultiplied: bool = False
    add_noise: bool = False
    bandpass: Bandpass | None = None
    templates: Templates | None = None
    removed: Reals | None = None
    filter_key: str = ""

    @property
    def is_filtered(self) -> bool:
        return bool(self.channel.filter or self.filter_key)

    def deprojected(self, maps: Stokes) -> Stokes:
        return self.channel.deprojection.apply(maps) if self.channel.deprojection else maps

    @property
    def keeps_noise_bias(self) -> bool:
        return self.observed is not None and self.channel.noise is None and not self.noise_maps


@dataclass(frozen=True)
class Sampling:
    """Realisations and probes. `errors_from` names the covariance behind errors and tests.

    Filters are probed until the expected band powers are known to `precision`, in sigma.
    """

    count: int = 0
    probes: int = 0
    seed: int = 1
    mock_data: bool = False
    errors_from: str | None = None
    precision: float = 0.1


@dataclass(frozen=True, eq=False)
class QuadraticPlan:
    """`bands` are the first of the run's, with guards of their own. `pixels` go by map.

    They are compressed around those of `coarse`, if that is given, to at most `size` values.
    Their weights take `nbytes`.
    """

    bands: Bands
    pixels: Mapping[str, Support]
    coarse: Pixelisation | None
    size: int
    nbytes: float
    errors_from: str | None


class Wanted(Flag):
    """What to compute beside the pseudo-spectra of the data."""

    BAND_POWERS = auto()
    THEORY = auto()  # expected band powers, Fisher errors, and the tests and fits that need them
    UNBINNED_COUPLING = auto()
    WINDOW_MAPS = auto()
    NOISE_BIAS = auto()
    USUAL = BAND_POWERS | THEORY


@dataclass(frozen=True, eq=False)
class Survey:
    """`sky` is that before its rotation by `angle`, in radians.

    With `coadds`, the groups of `splits` take the place of their maps. `measured_noise` is what
    groups gave for their own noise, in "T" and "P". `transfers` are the matrices (spectrum,
    spectrum, solved band) that files give for two maps, by their numbers.

    `key` is a hash of the settings and of all that was read, and `nbytes` the size of the latter.
    Reading one map or simulation takes `reading_bytes` more. Both count a whole team, whose lead
    does the `whole_steps` alone, in so many bytes.
    """

    grid: Grid
    bands: Bands
    lmax: int
    lmax_signal: int
    formalisms: tuple[str, ...]
    maps: Mapping[str, SurveyMap]
    sky: Sky | None = None
    angle: float = 0.0
    tensors: Tensors | None = None
    frame: str | None = None
    splits: Mapping[str, Sequence[str]] = field(default_factory=dict)
    coadds: bool = False
    measured_noise: Mapping[str, Mapping[str, SplitSpectrum]] = field(default_factory=dict)
    transfers: Mapping[tuple[int, int], Reals] = field(default_factory=dict)
    trials: Trials | None = None
    quadratic: QuadraticPlan | None = None
    fit: FitPlan | None = None
    test_bands: range = range(0)  # the reported bands that null tests use
    angle_bands: range = range(0)
    sampling: Sampling = Sampling()
    wanted: Wanted = Wanted.USUAL
    key: str = ""
    nbytes: float = 0
    reading_bytes: float = 0
    whole_steps: Mapping[str, float] = field(default_factory=dict)

    @property
    def pseudo_formalisms(self) -> tuple[str, ...]:
        return tuple(name for name in self.formalisms if name != QUADRATIC)

    @property
    def folders(self) -> tuple[str, ...]:
        """The formalisms, and their combination if the quadratic one leaves bands to another."""
        stops = self.quadratic and self.quadratic.bands.reported_count < self.bands.reported_count
        return self.formalisms + (COMBINED,) * bool(stops and self.pseudo_formalisms)

    def as_in(self, folder: str) -> "Survey":
        """With the bands and the errors of one of the `folders`."""
        if folder != QUADRATIC or self.quadratic is None:
            return self

        def cut(used: range) -> range:
            return range(used.start, min(used.stop, bands.reported_count))

        bands, fit = self.quadratic.bands, self.fit
        return replace(
            self,
            bands=bands,
            test_bands=cut(self.test_bands),
            angle_bands=cut(self.angle_bands),
            fit=replace(fit, bands=cut(fit.bands)) if fit and cut(fit.bands) else None,
            sampling=replace(self.sampling, errors_from=self.quadratic.errors_from),
        )

    @cached_property
    def rotated_sky(self) -> Sky:
        assert self.sky is not None
        return self.sky.rotated(self.angle)

    @cached_property
    def fiducial_sky(self) -> Sky:
        """What errors are judged by: the theory, or without one the standard model."""
        return self.rotated_sky if self.sky else Sky.of(standard_model(self.lmax_signal))

    @cached_property
    def pairing(self) -> Pairing:
        tracers = tracers_of(self.maps, self.splits if self.coadds else {})
        alike: dict[object, list[int]] = {}
        owner = {name: tracer for tracer, members in tracers.items() for name in members}
        for index, (name, entry) in enumerate(self.maps.items()):
            windows = tuple(map(tuple, entry.windows.values()))
            skies = entry.channel.sky_key, entry.simulated.sky_key, entry.filter_key
            kind = owner[name], skies, windows, entry.templates and entry.templates.key
            alike.setdefault(kind, []).append(index)
        fields = {name: entry.channel.fields for name, entry in self.maps.items()}
        return Pairing(fields, tracers, list(alike.values()))

    @property
    def pairs(self) -> Mapping[str, Combination]:
        return self.pairing.pairs.combinations

    @property
    def tracers(self) -> dict[str, SurveyMap]:
        """For each group or lone map, the map that stands for its sky."""
        return {name: self.maps[members[0]] for name, members in self.pairing.tracers.items()}

    @property
    def spectrum_count(self) -> int:
        return len(self.pairing.pairs.labels)

    def has_data(self, combination: Combination) -> bool:
        observed = (self.maps[name].observed is not None for name in combination.maps)
        return self.sampling.mock_data or all(observed)

    def keeps_noise_bias(self, combination: Combination) -> bool:
        return any(a == b and self.maps[a].keeps_noise_bias for a, b in combination.terms)

    @property
    def data(self) -> str:
        """One of "observed", "mock", "observed and mock", or "none"."""
        return " and ".join(sorted(set(self.origins.values()) - {"simulated"})[::-1]) or "none"

    @property
    def origins(self) -> dict[str, str]:
        """For each tracer, whether its data are "observed" or "mock", or it is only "simulated"."""
        absent = "mock" if self.sampling.mock_data else "simulated"
        return {n: absent if e.observed is None else "observed" for n, e in self.tracers.items()}
