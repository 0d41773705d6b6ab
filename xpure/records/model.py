"""What a run took its sky and its instrument to be: all that inference needs beside band powers."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Literal, NamedTuple

import numpy as np

from xpure.arrays import Spectra
from xpure.errors import InputError
from xpure.estimator.bands import Bands
from xpure.estimator.pairing import Pairing
from xpure.instrument.bandpass import Bandpass
from xpure.names import tracers_of
from xpure.sky.model import Sky

Origin = Literal["observed", "mock", "simulated"]
Piece = Literal["beams", "bandpasses", "foregrounds", "noise"]


@dataclass(frozen=True, eq=False)
class SkyModel:
    """The `sky` before its rotation: the CMB, and then the `foregrounds` of these names.

    `tensors` are the C_l (3, 3, l) of r = 1. `parameters` go by their keys in the config.
    """

    sky: Sky
    foregrounds: tuple[str, ...]
    tensors: Spectra
    parameters: Mapping[str, float]

    @property
    def r(self) -> float:
        """Return the tensor-to-scalar ratio. A theory from a file counts as having none."""
        return self.parameters.get("theory.r", 0.0)

    @property
    def angle(self) -> float:
        """Return the rotation of the polarisation, in radians."""
        return float(np.radians(self.parameters["theory.rotation_deg"]))

    @cached_property
    def rotated(self) -> Sky:
        """Return the sky as the maps see it."""
        return self.sky.rotated(self.angle)


class MapModel(NamedTuple):
    """One map. Its data are "observed" or "mock", or it is only "simulated".

    `beam` (3, l) is without the pixel window. `scales` multiply the components of the sky. The
    flags say what is known of its noise, and whether the user gave simulations of it.
    """

    fields: str
    origin: Origin
    beam: Spectra
    scales: tuple[float, ...]
    bandpass: Bandpass | None
    has_noise_model: bool
    has_noise_simulations: bool
    has_simulations: bool

    @property
    def keeps_noise_bias(self) -> bool:
        """Say whether the map is observed, with nothing known of its noise."""
        knows_noise = self.has_noise_model or self.has_noise_simulations
        return self.origin == "observed" and not knows_noise


def biased_spectra(pairing: Pairing, maps: Mapping[str, MapModel]) -> frozenset[str]:
    """Return the pairs and combinations of splits from which a noise bias is not subtracted."""
    unknown = {pair for pair in pairing.linked if any(maps[n].keeps_noise_bias for n in pair)}
    return frozenset(
        name
        for vector in pairing.data_vectors
        for name, combination in vector.combinations.items()
        if not unknown.isdisjoint(combination.terms)
    )


class Outline(NamedTuple):
    """What is known of a formalism before it runs: its bands, and its kinds of covariance."""

    bands: Bands
    covariances: Sequence[str]


@dataclass(frozen=True, eq=False)
class Model:
    """The `maps`, their `groups` of splits, the `bands` of the config, and the `sky` if it has one.

    With `coadds`, groups stand in the place of their maps. The `biased` spectra keep their noise.
    `gaps` say why pieces are missing, which they can be only in a folder of format 1.
    """

    maps: Mapping[str, MapModel]
    groups: Mapping[str, tuple[str, ...]]
    coadds: bool
    biased: frozenset[str]
    bands: Bands
    sky: SkyModel | None
    gaps: Mapping[Piece, str] = field(default_factory=dict)

    @cached_property
    def tracers(self) -> dict[str, MapModel]:
        """Return, for each lone map or group of coadded splits, a map that stands for it."""
        members = tracers_of(self.maps, self.groups if self.coadds else {})
        return {name: self.maps[maps[0]] for name, maps in members.items()}

    @property
    def origins(self) -> dict[str, str]:
        return {name: tracer.origin for name, tracer in self.tracers.items()}

    @property
    def data(self) -> str:
        """Describe the data as "observed", "mock", "observed and mock", or "none"."""
        present = (kind for kind in ("observed", "mock") if kind in self.origins.values())
        return " and ".join(present) or "none"

    def require(self, user: str, *pieces: Piece) -> None:
        """Refuse the key `user` if the model lacks one of these pieces."""
        for piece in pieces:
            if piece in self.gaps:
                raise InputError(
                    f"{user} needs the run's {piece}, which the release that wrote this folder did "
                    f"not store. {self.gaps[piece]} `xpure run` on the folder's config.yaml stores "
                    "them for good."
                )
