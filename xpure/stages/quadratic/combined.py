"""The quadratic estimator's bands, joined to the higher ones of a pseudo-C_l formalism.

The covariance between the two is a stochastic trace, with its signs on the quadratic modes.
"""

from collections.abc import Mapping
from functools import partial

import numpy as np

from xpure.arrays import Reals
from xpure.covariance.trace import TraceProbe
from xpure.journal import stage
from xpure.names import COMBINED, QUADRATIC
from xpure.records.estimate import Estimate, Values
from xpure.records.model import Outline
from xpure.records.survey import Survey
from xpure.simulation.realisations import Stream, generator_for
from xpure.stages.estimator import Estimator
from xpure.stages.pseudo.estimator import PseudoEstimator
from xpure.stages.quadratic.estimator import QuadraticEstimator
from xpure.stages.trace import ProbedModes, TraceProbes
from xpure.stages.workspaces import Workspace
from xpure.tasks.needs import Needs


def _joined(low: Reals, high: Reals, axis: int = -1) -> Reals:
    """Return `high` with its first bands, along this axis, replaced by `low`."""
    rest = np.arange(low.shape[axis], high.shape[axis])
    return np.concatenate([low, np.take(high, rest, axis)], axis)


def _joined_values(low: Values, high: Values, between: Reals | None) -> Values:
    """Join a data vector. `between` is the covariance (label x low band, label x band)."""
    numbers = np.arange(high.observed.size).reshape(len(high.observed), -1)
    places = numbers[:, : low.observed.shape[1]].ravel()

    def with_low_bands(kind: str, within: Reals | float, across: Reals | float) -> Reals:
        matrix = high.covariances[kind].copy()
        matrix[places] = across
        matrix[:, places] = matrix[places].T
        matrix[np.ix_(places, places)] = within
        return matrix

    def both(first: Reals | None, second: Reals | None) -> Reals | None:
        return None if first is None or second is None else _joined(first, second)

    covariances = {}
    if between is not None:
        covariances["TRACE"] = with_low_bands("TRACE", low.covariances["EXACT"], between)
    if "RESPONSE" in high.covariances:
        covariances["RESPONSE"] = with_low_bands("RESPONSE", 0, 0)
    return Values(
        _joined(low.observed, high.observed),
        both(low.simulations, high.simulations),
        both(low.expected, high.expected),
        covariances,
    )


class CombinedEstimator(Estimator):
    """Runs where the quadratic estimator leaves bands to a pseudo-C_l formalism: the first."""

    @staticmethod
    def outlines(survey: Survey) -> dict[str, Outline]:
        plan = survey.quadratic
        if (
            plan
            and survey.pseudo_formalisms
            and plan.bands.reported_count < survey.bands.reported_count
        ):
            return {COMBINED: Outline(survey.bands, survey.sampling.covariances)}
        return {}

    @staticmethod
    def needs(workspace: Workspace) -> dict[str, Needs]:
        return {}  # its probes take no more than those of the pseudo-C_l formalism

    @property
    def _quadratic(self) -> QuadraticEstimator:
        return next(e for e in self.earlier if isinstance(e, QuadraticEstimator))

    def set_up(self) -> None:
        """Do nothing, as both estimators have been set up."""

    def sample(self) -> TraceProbes | None:
        if not self.survey.sampling.probes:
            return None
        couplings = next(e for e in self.earlier if isinstance(e, PseudoEstimator)).couplings
        weights, seed = self._quadratic.weights, self.survey.sampling.seed

        def draw(number: int, band: int) -> TraceProbe:
            generator = generator_for(seed, Stream.QUADRATIC_TRACE_PROBES, number, band)
            signs = generator.choice([-1.0, 1.0], len(weights.bases[band]))
            return TraceProbe(
                key=lambda source, field: (weights.chosen[source], field),
                maps=partial(weights.on_pixels, band=band, coordinates=signs),
            )

        probed = {self.design.formalisms[0]: ProbedModes(weights.key, len(weights.bands), draw)}
        with stage("Stochastic trace, combined"):
            return TraceProbes(self.workspaces.first, couplings, probed)

    def estimates(self, found: Mapping[str, Estimate]) -> dict[str, Estimate]:
        probes, inverses = self.sample(), self._quadratic.set_up()
        if not self.context.world.is_root:
            return {}
        low, high = found[QUADRATIC], found[self.design.formalisms[0]]
        between: list[Reals | None] = [None] * len(low.values)
        if probes is not None:
            by_vector = zip(*probes.estimates(self.design.formalisms[0], inverses))
            between = [np.mean(estimates, axis=0) for estimates in by_vector]
        combined = Estimate(
            bands=high.bands,
            values=list(map(_joined_values, low.values, high.values, between)),
            noise=_joined(low.noise, high.noise),
            sky_fractions=_joined(low.sky_fractions, high.sky_fractions),
            bandpower_windows=lambda name: _joined(
                low.bandpower_windows(name), high.bandpower_windows(name), axis=1
            ),
            conditions={k: max(low.conditions[k], high.conditions[k]) for k in low.conditions},
        )
        return {COMBINED: combined}
