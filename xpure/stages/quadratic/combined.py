"""The quadratic estimator's bands, joined to the higher ones of a pseudo-C_l formalism.

The covariance between the two is a stochastic trace, with its signs on the quadratic modes.
"""

from collections.abc import Iterator, Mapping
from itertools import product

import numpy as np

from xpure.arrays import Reals
from xpure.covariance.combs import Comb, raw_covariance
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
from xpure.stages.trace.layout import Layout
from xpure.stages.trace.probes import LABEL, ProbedModes, TraceProbes, decoupled
from xpure.stages.workspaces import Workspace
from xpure.tasks.cached import log_counts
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
            return {COMBINED: Outline(survey.bands, survey.covariances)}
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
        weights, seed = self._quadratic.weights, self.survey.sampling.seed

        def draw(comb: Comb, number: int) -> TraceProbe:
            (band,) = comb.teeth
            generator = generator_for(seed, Stream.QUADRATIC_TRACE_PROBES, number, band)
            signs = generator.choice([-1.0, 1.0], len(weights.bases[band]))
            return TraceProbe(
                comb,
                key=lambda origin: (weights.chosen[origin.source], origin.field),
                maps=lambda origin: weights.on_pixels(origin.source, origin.field, band, signs),
            )

        tasks = list(product(self._combs, range(self.survey.sampling.probes)))
        with stage("Stochastic trace, combined"):
            probed = ProbedModes(weights.key, draw)
            probes = TraceProbes(self.workspaces.first, self.design.formalisms[0], probed)
            probes.run(self.context.share.of(tasks))
            log_counts(LABEL, *probes.done)
        return probes

    @property
    def _combs(self) -> list[Comb]:
        return Layout.one_by_one(len(self._quadratic.weights.bands)).combs

    def _between(self, probes: TraceProbes) -> Iterator[Reals]:
        """Yield each data vector's covariance: (label x quadratic band, label x band)."""
        couplings = next(e for e in self.earlier if isinstance(e, PseudoEstimator)).couplings
        inverses = self._quadratic.set_up(), couplings.inverses[self.design.formalisms[0]]
        means = probes.means(dict.fromkeys(self._combs, self.survey.sampling.probes))
        for vector, mean in zip(self.survey.pairing.data_vectors, means):
            raw = raw_covariance(mean, self._combs, len(self.design.bands), is_symmetric=False)
            yield decoupled(vector, raw, *inverses)

    def estimates(self, found: Mapping[str, Estimate]) -> dict[str, Estimate]:
        probes = self.sample()
        if not self.context.world.is_root:
            return {}
        low, high = found[QUADRATIC], found[self.design.formalisms[0]]
        between = self._between(probes) if probes else [None] * len(low.values)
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
