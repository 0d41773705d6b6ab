"""The quadratic estimator's bands joined to the higher ones of a pseudo-spectrum formalism.

The covariance between the two comes from the probes of `stats.band_trace`, with their signs on the
quadratic estimator's modes.
"""

import logging
from collections.abc import Iterable, Iterator, Mapping, Sequence
from functools import partial
from itertools import product

import numpy as np

from xpure.arrays import BandPowers, Reals, Spectra
from xpure.covariance.trace import Sources, image_products
from xpure.covariance.wick import Wick
from xpure.digest import digest
from xpure.estimator.decoupling import Inverse
from xpure.estimator.design import Design, Pair
from xpure.quadratic.design import QuadraticDesign
from xpure.records.estimate import Estimate, Values
from xpure.records.survey import Survey
from xpure.simulation.realisations import Stream, generator_for
from xpure.sky.model import Sky
from xpure.stages.pseudo.couplings import Response
from xpure.stages.realisations import model_key
from xpure.stages.trace import KIND
from xpure.tasks.context import Context

log = logging.getLogger(__name__)

Inverses = Mapping[Pair, Inverse]


class JointProbes:
    """Collective to make."""

    def __init__(
        self,
        survey: Survey,
        low: QuadraticDesign,
        design: Design,
        response: Response,
        context: Context,
    ) -> None:
        self.survey, self.context, self.formalism = survey, context, design.formalisms[0]
        self.low, self.design, self.wick = low, design, Wick(survey.pairing)
        assumed = [entry.channel.sky_key for entry in survey.maps.values()]
        model = model_key(survey, design.key), survey.pairing.key, assumed, response.key, low.key
        tasks = list(product(range(survey.sampling.probes), range(len(low.bands))))
        self.keys = {tasks[n]: digest(model, tasks[n]) for n in context.part.of(len(tasks))}
        todo = context.missing(KIND, self.keys)
        self.matrices = (
            [self.wick.matrix(own) for own in survey.pairing.data_vectors] if todo else []
        )
        inverses = context.world.broadcast(response.inverses.get(self.formalism, {}))
        for task in context.my_share(todo, "probes"):
            pieces = enumerate(self._half_solved(*task, inverses))
            context.cache.store(KIND, self.keys[task], {str(n): own for n, own in pieces})
        context.world.wait()
        count = len(todo)
        log.info("bands of probes: %d computed, %d from the cache", count, len(self.keys) - count)

    def _half_solved(self, index: int, band: int, inverses: Inverses) -> Iterator[Reals]:
        """For each family, (quadratic row in this band, label, reported band)."""
        survey, low = self.survey, self.low
        generator = generator_for(survey.sampling.seed, Stream.JOINT_PROBES, index, band)
        signs = generator.choice([-1.0, 1.0], len(low.bases[band]))
        sources = Sources(
            lambda source, field: (low.chosen[source], field),
            partial(low.on_pixels, band=band, coordinates=signs),
        )
        channels = [entry.simulated for entry in survey.maps.values()]
        setting = self.design, self.formalism, survey.rotated_sky, channels, self.wick.images
        products = image_products(*setting, sources, threads=self.context.threads)
        inner = np.stack([own.ravel() for own in products], axis=-1)
        for family, matrix in zip(survey.pairing.data_vectors, self.matrices):
            rows = (matrix @ inner).reshape(len(family.rows), -1, inner.shape[1])
            yield family.solve(inverses, rows)

    def covariances(self, inverses: Inverses) -> Iterator[Reals]:
        """On the root, for each family: (label x pseudo band, label x quadratic band)."""
        count = self.survey.sampling.probes
        for n, family in enumerate(self.survey.pairing.data_vectors):
            means = [
                sum(self.context.stored(KIND, self.keys[i, b])[str(n)].real for i in range(count))
                for b in range(len(self.low.bands))
            ]
            half = np.stack(means, axis=1) / count
            yield family.solve_side(inverses, half.reshape(len(half) * len(means), -1).T).T


def _joined(low: Reals, high: Reals, axis: int = -1) -> Reals:
    rest = np.arange(low.shape[axis], high.shape[axis])
    return np.concatenate([low, np.take(high, rest, axis)], axis)


def _with_low_bands(
    high: Reals, low: Reals | float, between: Reals | None, shape: Sequence[int]
) -> Reals:
    """A covariance whose low bands are replaced. `shape` is (label, low band)."""
    places = np.arange(len(high)).reshape(shape[0], -1)[:, : shape[1]].ravel()
    result = high.copy()
    result[:, places] = 0 if between is None else between
    result[places] = result[:, places].T
    result[np.ix_(places, places)] = low
    return result


def _values(low: Values, high: Values, between: Reals | None) -> Values:
    def expected(skies: Sequence[Sky]) -> BandPowers:
        return _joined(low.expected(skies), high.expected(skies))

    shape, covariances = low.observed.shape, {}
    if between is not None:
        own = high.covariances["TRACE"], low.covariances["EXACT"]
        covariances["TRACE"] = _with_low_bands(*own, between, shape)
    simulations = error = None
    if low.simulations is not None and high.simulations is not None:
        simulations = _joined(low.simulations, high.simulations)
    if high.response_error is not None:
        error = _with_low_bands(high.response_error, 0, None, shape)
    observed = _joined(low.observed, high.observed)
    return Values(observed, simulations, expected, covariances, response_error=error)


def combine(low: Estimate, high: Estimate, between: Iterable[Reals | None]) -> Estimate:
    def windows(name: str) -> Spectra:
        return _joined(low.windows[name](), high.windows[name](), axis=1)

    return Estimate(
        data_vectors=list(map(_values, low.data_vectors, high.data_vectors, between)),
        noise=_joined(low.noise, high.noise),
        sky_fractions=_joined(low.sky_fractions, high.sky_fractions),
        windows={name: partial(windows, name) for name in low.windows},
        conditions={k: max(own, high.conditions[k]) for k, own in low.conditions.items()},
    )
