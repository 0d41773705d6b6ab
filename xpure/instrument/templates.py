"""Templates, and the filter that fits them out of a map: 1 - t G^+ w^T, with G = t^T w."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from xpure.arrays import Flags, Map, RealMap, Reals
from xpure.digest import digest
from xpure.instrument.filters import Filter
from xpure.sphere.distributed.team import ALONE, Team
from xpure.sphere.stokes import Stokes

DEGENERATE = 1e-12  # the power of a combination of unit templates that counts as none
ROWS_AT_ONCE = 16


@dataclass(frozen=True, eq=False)
class Templates:
    """`maps` hold (template, pixel), and `names` one for each, in "T" and in "P".

    With `evenly`, those of T are fitted to these pixels with no weights.
    """

    names: Mapping[str, Sequence[str]]
    maps: Stokes
    evenly: Flags | None = None
    team: Team = ALONE  # which holds the maps

    @cached_property
    def key(self) -> str:
        return digest(*self.team.parted([self.maps.parts, self.evenly]))

    @property
    def nbytes(self) -> int:
        return sum(values.nbytes for values in self.maps.parts.values())


def _flat(values: Map) -> Reals:
    return np.ascontiguousarray(values).view(float)


class _Fit(NamedTuple):
    templates: Map
    weights: RealMap
    inverse: Reals
    team: Team

    @classmethod
    def of(cls, templates: Map, weights: RealMap, team: Team) -> "_Fit":
        groups = np.split(templates, range(ROWS_AT_ONCE, len(templates), ROWS_AT_ONCE))
        gram = team.add(np.vstack([_flat(own * weights) @ _flat(templates).T for own in groups]))
        norm = np.sqrt(np.diag(gram))
        scale = np.outer(*[np.divide(1, norm, where=norm > 0, out=np.zeros(len(norm)))] * 2)
        inverse = np.linalg.pinv(gram * scale, DEGENERATE, hermitian=True) * scale
        return cls(templates, weights, inverse, team)

    def solve(self, weighted: Map) -> Reals:
        return self.team.add(_flat(weighted) @ _flat(self.templates).T) @ self.inverse

    def model(self, weighted: Map) -> Map:
        return (self.solve(weighted) @ _flat(self.templates)).view(weighted.dtype)


class Deprojection(Filter):
    """T and P are fitted apart, under `weights` whose values `weights_key` names."""

    def __init__(
        self, templates: Templates, weights: Mapping[str, RealMap], weights_key: str
    ) -> None:
        self.templates, self._weights_key = templates, weights_key
        self._fits = {
            k: _Fit.of(maps, weights[k], templates.team) for k, maps in templates.maps.parts.items()
        }

    @cached_property
    def key(self) -> str:
        return digest(self.templates.key, self._weights_key)

    def amplitudes(self, maps: Stokes) -> dict[str, Reals]:
        """For "T" and "P". Equal templates share theirs."""
        return {k: fit.solve(maps.parts[k] * fit.weights) for k, fit in self._fits.items()}

    def apply(self, maps: Stokes) -> Stokes:
        def cleaned(part: str, values: Map) -> Map:
            fit = self._fits.get(part)
            return values if fit is None else values - fit.model(values * fit.weights)

        return maps.each(cleaned)

    def transpose(self, maps: Stokes) -> Stokes:
        def cleaned(part: str, values: Map) -> Map:
            fit = self._fits.get(part)
            return values if fit is None else values - fit.weights * fit.model(values)

        return maps.each(cleaned)
