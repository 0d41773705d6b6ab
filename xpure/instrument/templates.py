"""Templates t, and the filter that fits them out of a map: F = 1 - t G^+ w^T.

Here w is t times the weights of the pixels, and G^+ is the pseudo-inverse of G = t^T w.
"""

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
    """The maps (template, pixel) to fit out, with one of `names` for each, in "T" and in "P".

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
    """View maps as real, with Q and U by turns along the last axis."""
    return np.ascontiguousarray(values).view(float)


class _Fit(NamedTuple):
    """The weighted least-squares fit of the templates of "T" or "P". `inverse` is G^+."""

    templates: Map
    weights: RealMap
    inverse: Reals
    team: Team

    @classmethod
    def of(cls, templates: Map, weights: RealMap, team: Team) -> "_Fit":
        """Compute G^+, with templates scaled to a norm of 1 so that their units do not matter."""
        pieces = np.split(templates, range(ROWS_AT_ONCE, len(templates), ROWS_AT_ONCE))
        gram = team.add(np.vstack([_flat(t * weights) @ _flat(templates).T for t in pieces]))
        norm = np.sqrt(np.diag(gram))
        inverse_norm = np.divide(1, norm, where=norm > 0, out=np.zeros(len(norm)))
        scale = np.outer(inverse_norm, inverse_norm)
        inverse = np.linalg.pinv(gram * scale, DEGENERATE, hermitian=True) * scale
        return cls(templates, weights, inverse, team)

    def solve(self, weighted: Map) -> Reals:
        """Return the amplitudes G^+ t^T d of maps d that carry the weights: (..., template)."""
        return self.team.add(_flat(weighted) @ _flat(self.templates).T) @ self.inverse

    def model(self, weighted: Map) -> Map:
        """Return the fitted maps t G^+ t^T d."""
        return (self.solve(weighted) @ _flat(self.templates)).view(weighted.dtype)


class Deprojection(Filter):
    """The filter that fits templates out of a map, T and P apart.

    The fit is under `weights`, whose values `weights_key` names.
    """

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
        """Return the fitted amplitudes, for "T" and "P". Equal templates share theirs."""
        return {k: fit.solve(maps.parts[k] * fit.weights) for k, fit in self._fits.items()}

    def apply(self, maps: Stokes) -> Stokes:
        """Return the maps less their fitted templates: d - t G^+ w^T d."""
        cleaned = {part: d - fit.model(d * fit.weights) for part, d, fit in self._fitted(maps)}
        return Stokes.from_parts(maps.parts | cleaned)

    def transpose(self, maps: Stokes) -> Stokes:
        """Return d - w G^+ t^T d."""
        cleaned = {part: d - fit.weights * fit.model(d) for part, d, fit in self._fitted(maps)}
        return Stokes.from_parts(maps.parts | cleaned)

    def _fitted(self, maps: Stokes) -> list[tuple[str, Map, _Fit]]:
        """List the parts of these maps that have templates, each with its values and its fit."""
        return [(part, d, self._fits[part]) for part, d in maps.parts.items() if part in self._fits]
