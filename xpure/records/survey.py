"""Everything that a run needs, checked and on one grid. It holds no config and no path."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from enum import Flag, auto
from functools import cached_property
from typing import Protocol

from xpure.arrays import Flags, Spectra
from xpure.estimator.bands import Bands
from xpure.estimator.design import Pair, WindowSet, pairs_of
from xpure.instrument.channel import Channel
from xpure.names import pair_name
from xpure.sky.theory import rotated
from xpure.sphere.grid import Grid
from xpure.sphere.stokes import Stokes
from xpure.windows.recipes import Recipe

# Where a map's windows are not 0, for "T" and for "P".
Support = Mapping[str, Flags]


class MapSeries(Protocol):
    """The user's own simulations of a map, each read when its turn comes."""

    @property
    def stamps(self) -> Sequence[object]:
        """For each, something that changes when it does."""

    def read(self, index: int) -> Stokes: ...


@dataclass(frozen=True, eq=False)
class SurveyMap:
    """`channel` is the model that the analysis assumes, `simulated` the one that is drawn from.

    `windows` holds, by role, a window set or its recipe for each band, guards included.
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
    frequency_ghz: float | None = None

    @property
    def keeps_noise_bias(self) -> bool:
        return self.observed is not None and self.channel.noise is None and not self.noise_maps


@dataclass(frozen=True)
class Sampling:
    """Realisations and probes. `errors_from` names the covariance behind errors and tests."""

    count: int = 0
    probes: int = 0
    seed: int = 1
    mock_data: bool = False
    errors_from: str | None = None


class Wanted(Flag):
    """What to compute beside the pseudo-spectra of the data."""

    BAND_POWERS = auto()
    THEORY = auto()  # expected band powers, Fisher errors, and the tests and fits that need them
    UNBINNED_COUPLING = auto()
    WINDOW_MAPS = auto()
    USUAL = BAND_POWERS | THEORY


@dataclass(frozen=True, eq=False)
class Survey:
    """`sky` is the theory before its rotation by `angle`, in radians.

    `key` is a hash of the settings and of all that was read, and `nbytes` the size of the latter.
    Reading one map or simulation takes `reading_bytes` more.
    """

    grid: Grid
    bands: Bands
    lmax: int
    lmax_signal: int
    formalisms: tuple[str, ...]
    maps: Mapping[str, SurveyMap]
    sky: Spectra | None = None
    angle: float = 0.0
    frame: str | None = None
    splits: Mapping[str, Sequence[str]] = field(default_factory=dict)
    test_bands: range = range(0)  # the reported bands that null tests use
    angle_bands: range = range(0)
    sampling: Sampling = Sampling()
    wanted: Wanted = Wanted.USUAL
    key: str = ""
    nbytes: float = 0
    reading_bytes: float = 0

    @cached_property
    def rotated_sky(self) -> Spectra:
        assert self.sky is not None
        return rotated(self.sky, self.angle)

    @cached_property
    def pairs(self) -> dict[str, Pair]:
        names, fields = list(self.maps), [entry.channel.fields for entry in self.maps.values()]
        return {pair_name(names[p.first], names[p.second]): p for p in pairs_of(fields)}

    @property
    def spectrum_count(self) -> int:
        return sum(len(pair.spectra) for pair in self.pairs.values())

    @property
    def data(self) -> str:
        """One of "observed", "mock", "observed and mock", or "none"."""
        return " and ".join(sorted(set(self.origins.values()) - {"simulated"})[::-1]) or "none"

    @property
    def origins(self) -> dict[str, str]:
        """For each map, whether its data are "observed" or "mock", or it is only "simulated"."""
        absent = "mock" if self.sampling.mock_data else "simulated"
        return {n: absent if e.observed is None else "observed" for n, e in self.maps.items()}
