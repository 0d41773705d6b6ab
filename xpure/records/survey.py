"""Everything that a run needs, checked and on one grid. It holds no config and no path."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from enum import Flag, auto
from functools import cached_property
from typing import Protocol

from xpure.arrays import Flags, Reals, Spectra
from xpure.estimator.bands import Bands
from xpure.estimator.design import WindowSet
from xpure.estimator.pairing import Pairing
from xpure.estimator.splits import Combination
from xpure.instrument.bandpass import Bandpass
from xpure.instrument.channel import Channel
from xpure.instrument.data_model import DataModel
from xpure.instrument.split_noise import SplitSpectrum
from xpure.instrument.survey_noise import SurveyNoise, noise_links
from xpure.instrument.templates import Templates
from xpure.names import FORMALISM_ROLES, tracers_of
from xpure.records.model import MapModel, Model, Origin, SkyModel, biased_spectra
from xpure.sky.model import Sky
from xpure.sky.theory import standard_model
from xpure.sphere.grids.grid import Grid
from xpure.sphere.grids.pixelisation import Pixelisation
from xpure.sphere.stokes import Stokes
from xpure.windows.recipes import Recipe

# Where a map's windows are not 0, for "T" and for "P".
Support = Mapping[str, Flags]


class MapSeries(Protocol):
    """The user's own simulations of a map, each read when its turn comes."""

    @property
    def stamps(self) -> Sequence[object]:
        """Return, for each simulation, something that changes when it does."""

    def read(self, index: int) -> Stokes:
        """Read one simulation onto the grid, in uK."""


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
    """One map: `channel` is what the analysis assumes of it, and `simulated` what is drawn from.

    `windows` holds, by role, a window set or its recipe for each band, guards included.
    `observed` and the simulations are filtered, but still hold their `templates`, except for the
    monopole and dipole that were `removed`. `filter_key` names a filter that has no operator.
    Under shared weights, it is `weighed_as` if it had the response and noise of another channel.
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
    weighed_as: Channel | None = None

    @property
    def is_filtered(self) -> bool:
        return bool(self.channel.filter or self.filter_key)

    def deprojected(self, maps: Stokes) -> Stokes:
        """Return these maps with this map's templates fitted out."""
        return self.channel.deprojection.apply(maps) if self.channel.deprojection else maps


@dataclass(frozen=True)
class Sampling:
    """The numbers of realisations and of trace probes, and their seed.

    Filters are probed until the expected band powers are known to `precision`, in sigma. With a
    `trace_precision`, each band takes more probes until its error bars are known to that share.
    """

    count: int = 0
    probes: int = 0
    seed: int = 1
    mock_data: bool = False
    precision: float = 0.1
    trace_precision: float | None = None


@dataclass(frozen=True, eq=False)
class QuadraticPlan:
    """The quadratic estimator's `bands`, which are the run's first, and the `pixels` of each map.

    The pixels are compressed around those of `coarse`, if that is given, to at most `size` values.
    Their weights take `nbytes`.
    """

    bands: Bands
    pixels: Mapping[str, Support]
    coarse: Pixelisation | None
    size: int
    nbytes: float


class Wanted(Flag):
    """What to compute beside the pseudo-spectra of the data."""

    BAND_POWERS = auto()
    THEORY = auto()  # expected band powers and Fisher errors
    UNBINNED_COUPLING = auto()
    WINDOW_MAPS = auto()
    USUAL = BAND_POWERS | THEORY


@dataclass(frozen=True)
class InputBytes:
    """The memory of the inputs, for a whole team: what it `holds`, and takes more for `reading`.

    Its lead converts each map that needs it in `converting` bytes, and does the other
    `whole_steps` alone too.
    """

    holds: float = 0
    reading: float = 0
    converting: float = 0
    whole_steps: Mapping[str, float] = field(default_factory=dict)


@dataclass(frozen=True, eq=False)
class Survey:
    """The maps of a run, with all that is known of them and all that is asked for.

    With `coadds`, the groups of `splits` take the place of their maps. `all_differences` is as in
    Pairing. `measured_noise` is what groups gave for their own noise, in "T" and "P". `transfers`
    are the matrices (spectrum, spectrum, solved band) that files give for two maps, by their
    numbers. `key` is a hash of the settings and of all that was read.
    """

    grid: Grid
    bands: Bands
    lmax: int
    lmax_signal: int
    formalisms: tuple[str, ...]
    maps: Mapping[str, SurveyMap]
    sky: SkyModel | None = None
    frame: str | None = None
    splits: Mapping[str, tuple[str, ...]] = field(default_factory=dict)
    coadds: bool = False
    all_differences: bool = True
    measured_noise: Mapping[str, Mapping[str, SplitSpectrum]] = field(default_factory=dict)
    transfers: Mapping[tuple[int, int], Reals] = field(default_factory=dict)
    trials: Trials | None = None
    quadratic: QuadraticPlan | None = None
    sampling: Sampling = Sampling()
    wanted: Wanted = Wanted.USUAL
    key: str = ""
    memory: InputBytes = field(default_factory=InputBytes)

    @property
    def pseudo_formalisms(self) -> tuple[str, ...]:
        return tuple(name for name in self.formalisms if name in FORMALISM_ROLES)

    @property
    def has_measured_filter(self) -> bool:
        """Say whether any filter has no operator, so that no probe can go through it."""
        return bool(self.transfers or self.trials)

    @property
    def covariances(self) -> list[str]:
        """Return the kinds of covariance that come of the realisations and the probes."""
        probed = "SHAPE" if self.has_measured_filter else "TRACE"
        available = {"MONTE_CARLO": self.sampling.count > 1, probed: self.sampling.probes > 0}
        return [kind for kind in available if available[kind]]

    @property
    def uses_theory(self) -> bool:
        return self.sky is not None and Wanted.THEORY in self.wanted

    @cached_property
    def assumed(self) -> DataModel:
        """Return what the analysis assumes. Without a theory, the standard model stands in."""
        sky = self.sky.rotated if self.sky else Sky.of(standard_model(self.lmax_signal))
        return DataModel.of(sky, [entry.channel for entry in self.maps.values()])

    @cached_property
    def simulated(self) -> DataModel:
        """Return what realisations are drawn from, and covariances are computed for."""
        return DataModel.of(self.assumed.sky, [entry.simulated for entry in self.maps.values()])

    def unless_given(self, noise: SurveyNoise) -> SurveyNoise:
        """Return the noise without the models that the user's noise simulations replace."""
        return noise.only_in(
            {i for i, entry in enumerate(self.maps.values()) if not entry.noise_maps}
        )

    @cached_property
    def pairing(self) -> Pairing:
        """Return the spectra that are estimated."""
        tracers = tracers_of(self.maps, self.splits if self.coadds else {})
        tracer_of = {name: tracer for tracer, members in tracers.items() for name in members}
        alike: dict[object, list[int]] = {}
        for index, (name, entry) in enumerate(self.maps.items()):
            windows = tuple(map(tuple, entry.windows.values()))
            skies = entry.channel.sky_key, entry.simulated.sky_key, entry.filter_key
            templates = entry.templates.key if entry.templates else None
            alike.setdefault((tracer_of[name], skies, windows, templates), []).append(index)
        fields = {name: entry.channel.fields for name, entry in self.maps.items()}
        links = noise_links(len(self.maps))
        return Pairing(
            fields, self.splits, self.coadds, links, list(alike.values()), self.all_differences
        )

    @property
    def pairs(self) -> Mapping[str, Combination]:
        return self.pairing.pairs.combinations

    @cached_property
    def model(self) -> Model:
        """Return what the results keep of this survey."""
        without_file: Origin = "mock" if self.sampling.mock_data else "simulated"
        maps = {
            name: MapModel(
                fields=entry.channel.fields,
                origin=without_file if entry.observed is None else "observed",
                beam=entry.beam,
                scales=entry.channel.response.scales,
                bandpass=entry.bandpass,
                has_noise_model=entry.channel.noise is not None,
                has_noise_simulations=entry.noise_maps is not None,
                has_simulations=entry.simulations is not None,
            )
            for name, entry in self.maps.items()
        }
        biased = biased_spectra(self.pairing, maps)
        return Model(maps, self.splits, self.coadds, biased, self.bands, self.sky)

    def has_data(self, combination: Combination) -> bool:
        """Say whether all maps of a combination have data, observed or mock."""
        return all(self.model.maps[name].origin != "simulated" for name in combination.maps)
