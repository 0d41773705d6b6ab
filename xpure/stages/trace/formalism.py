"""The trace of one formalism: as many probes as it needs, and the covariance that they give."""

import logging
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from xpure.arrays import Reals
from xpure.covariance.combs import Comb, own_variances, raw_covariance
from xpure.covariance.trace import TraceProbe, pseudo_probe, symmetric_part
from xpure.digest import digest
from xpure.estimator.decoupling import Inverse
from xpure.estimator.design import Pair
from xpure.simulation.realisations import Stream, generator_for
from xpure.stages.pseudo.couplings import Couplings
from xpure.stages.trace.forecast import forecast
from xpure.stages.trace.layout import Layout, may_have_combs, settle
from xpure.stages.trace.probes import ProbedModes, TraceProbes, decoupled
from xpure.stages.workspaces import Workspace
from xpure.tasks.context import Share

log = logging.getLogger(__name__)

MOST_AUTOMATIC = 512  # probes of one band


class Trace(NamedTuple):
    """A covariance, and with two or more probes its standard error."""

    covariance: Reals
    error: Reals | None


class FormalismTrace:
    """The probes of a pseudo-C_l formalism's own covariance. All ranks make it together.

    That settles its combs, and so takes the first probe of most bands if there are many.
    """

    def __init__(self, workspace: Workspace, couplings: Couplings, formalism: str) -> None:
        self.survey, design, self.context = workspace
        self.formalism, self.couplings = formalism, couplings
        survey, plan = self.survey, None
        if may_have_combs(survey.bands):
            plan = self.context.world.on_root(
                lambda: forecast(survey, design, couplings, formalism)
            )
        scales = plan.scales if plan else None

        def draw(comb: Comb, number: int) -> TraceProbe:
            seed = survey.sampling.seed
            generators = [generator_for(seed, Stream.TRACE_PROBES, number, b) for b in comb.teeth]
            return pseudo_probe(design, formalism, comb, generators, self.context.threads, scales)

        self.probes = TraceProbes(workspace, formalism, ProbedModes("pseudo", draw, digest(scales)))
        self.layout = settle(self.probes, plan) if plan else Layout.one_by_one(len(survey.bands))
        self.counts = dict.fromkeys(self.layout.combs, survey.sampling.probes)

    def _run(self, share: Share) -> None:
        most = max(self.counts.values())
        tasks = [(comb, n) for n in range(most) for comb in self.counts if n < self.counts[comb]]
        self.probes.run(share.of(tasks))

    def sample(self) -> None:
        """Compute this job's share of the probes. A whole job goes on to the wanted precision."""
        self._run(self.context.share)
        precision = self.survey.sampling.trace_precision
        while precision is not None and self.context.share.count == 1:
            needed = self.context.world.on_root(lambda: self._needed(precision))
            if needed == self.counts:
                break
            self.counts = needed
            self._run(Share())
        if len(self.counts) < len(self.survey.bands):
            log.info(
                "%s: %d bands in %d combs; aliasing is under %.2g%% of an error bar",
                self.formalism, len(self.survey.bands), len(self.counts),
                50 * self.layout.aliasing.max(),
            )  # fmt: skip
        if precision is not None:
            log.info("%s: a band has up to %d probes", self.formalism, max(self.counts.values()))

    def _raw(self, found: Mapping[Comb, Reals]) -> Reals:
        return raw_covariance(found, self.layout.comb_of, len(self.survey.bands), is_symmetric=True)

    def _needed(self, precision: float) -> dict[Comb, int]:
        """On the root, return the probes that each comb seems to need, up to twice those it had."""
        vectors, inverses = (
            self.survey.pairing.data_vectors,
            self.couplings.inverses[self.formalism],
        )
        maps = [vector.decoupling_matrix(inverses, len(self.survey.bands)) for vector in vectors]
        combs, means, errors = list(self.counts), [], []
        for comb, count in self.counts.items():
            samples = [
                np.concatenate(
                    [
                        own_variances(comb, self.layout.comb_of, blocks, matrix)
                        for blocks, matrix in zip(self.probes.found(comb, number), maps)
                    ]
                )
                for number in range(count)
            ]
            means.append(np.mean(samples, axis=0))
            errors.append(np.var(samples, axis=0, ddof=1) / count)
        variance = np.abs(np.sum(means, axis=0))
        variance = np.maximum(variance, 1e-10 * np.sum(np.abs(means), axis=0) + 1e-150)
        # An error bar is the root of a variance, and has half its relative error.
        excess = np.array(errors) / variance / variance / (2 * precision) ** 2
        total, counts = excess.sum(axis=0), np.array(list(self.counts.values()))
        culprits, wanted = excess.argmax(axis=0)[total > 1], counts.copy()
        np.maximum.at(
            wanted, culprits, np.ceil(counts[culprits] * total[total > 1].clip(1.25, 2)).astype(int)
        )
        wanted = np.minimum(wanted, MOST_AUTOMATIC)
        if len(culprits) and np.array_equal(wanted, counts):
            log.warning(
                "%s: after %d probes, an error bar is still known only to %.0f%%. Widen the lowest "
                "bands, or raise `covariance.precision`.",
                self.formalism, MOST_AUTOMATIC, 100 * precision * np.sqrt(total.max()),
            )  # fmt: skip
        return dict(zip(combs, wanted.tolist()))

    def estimates(self, inverses: Mapping[Pair, Inverse]) -> list[Trace]:
        """On the root, return each data vector's covariance, as these `inverses` decouple it."""
        vectors, means = self.survey.pairing.data_vectors, self.probes.means(self.counts)
        covariances = [
            symmetric_part(decoupled(vector, self._raw(mean), inverses, inverses))
            for vector, mean in zip(vectors, means)
        ]
        if min(self.counts.values()) < 2:
            return [Trace(covariance, None) for covariance in covariances]
        # Only the pairs keep an error. Combs are independent, so their deviations can be added.
        shares = np.tile(self.layout.aliasing[self.survey.bands.reported], len(vectors[0].labels))
        aliased = shares * np.diag(covariances[0]) / 2
        squares = np.outer(aliased, aliased)
        for number in range(max(self.counts.values())):
            deviations = {
                comb: (self.probes.found(comb, number)[0] - means[0][comb]) / np.sqrt(n * (n - 1))
                for comb, n in self.counts.items()
                if number < n
            }
            deviation = decoupled(vectors[0], self._raw(deviations), inverses, inverses)
            squares += ((deviation + deviation.T) / 2) ** 2
        return [Trace(covariances[0], np.sqrt(squares)), *(Trace(c, None) for c in covariances[1:])]
