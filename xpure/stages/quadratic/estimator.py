"""From the quadratic estimator's weights to its Estimate, with the exact covariance."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from xpure.arrays import BandPowers, Reals
from xpure.covariance.wick import Wick, wick_bytes
from xpure.digest import digest
from xpure.estimator.decoupling import Inverse
from xpure.estimator.design import Design, Pair
from xpure.names import QUADRATIC, part_of
from xpure.quadratic.decoupling import QuadraticDecoupler
from xpure.quadratic.design import REALISATIONS_AT_ONCE, QuadraticDesign, pieces_of
from xpure.quadratic.moments import PIECE_BYTES, Moments, Sums
from xpure.records.estimate import Estimate
from xpure.records.survey import QuadraticPlan, Survey
from xpure.sphere.stokes import Stokes
from xpure.stages.band_powers import Samples, decoupled
from xpure.stages.observed import drawing_bytes, map_bytes
from xpure.stages.pseudo.noise_bias import simulated_bias
from xpure.stages.quadratic.weights import KIND
from xpure.stages.realisations import Meter
from xpure.tasks.cache import Arrays
from xpure.tasks.context import Context, Needs


def meter_of(design: QuadraticDesign) -> Meter:
    return Meter(design, (QUADRATIC,), design.key, REALISATIONS_AT_ONCE, design.binned)


class QuadraticResponse:
    """Collective to make. Its numbers are on the root."""

    def __init__(self, survey: Survey, design: QuadraticDesign, context: Context) -> None:
        assumed, simulated = zip(*((e.channel, e.simulated) for e in survey.maps.values()))
        self.survey, self.design = survey, design
        self.moments = moments = Moments(design, survey.rotated_sky, assumed, simulated)
        self.sums, size = moments.zeros(), moments.piece_size

        def compute(band: int, which: range) -> Arrays:
            return moments.of_piece(band, which, context.threads)._asdict()

        tasks = [(own.band, which) for own in design.bases for which in pieces_of(len(own), size)]
        for task in context.my_share(tasks, "response"):
            piece = context.cached(KIND, digest(moments.key, task), partial(compute, *task))
            for name, total in zip(Sums._fields, self.sums):
                total[task[0]] += piece[name].real
        for total in self.sums:
            context.world.add_up(total)
        self.decouplers = context.world.root_only(self._decouplers) or {}

    def _decouplers(self) -> dict[Pair, QuadraticDecoupler]:
        bands, response = self.design.bands, partial(self.moments.response, self.sums)
        return {
            pair: QuadraticDecoupler(bands, pair, partial(response, pair))
            for pair in self.survey.pairing.coupled
        }

    @property
    def inverses(self) -> Mapping[Pair, Inverse]:
        return {pair: own.inverse for pair, own in self.decouplers.items()}

    def _covariances(self) -> Iterator[Reals]:
        """Of each family."""
        wick, count = Wick(self.survey.pairing), len(self.design.bands)
        order = np.ix_(*[self.moments.places(wick.images)] * 2)
        for family in self.survey.pairing.data_vectors:
            matrix, rows = wick.matrix(family), len(family.rows)
            raw = np.empty((rows, count, rows, count))
            for band, other in zip(*np.tril_indices(count)):
                products = np.pad(self.sums.products[band, other], (0, 1))  # -1 picks the zeros
                block = (matrix @ products[order].ravel()).reshape(rows, rows)
                raw[:, band, :, other], raw[:, other, :, band] = block, block.T
            half = family.solve_side(self.inverses, raw.reshape(rows * count, -1))
            covariance = family.solve_side(self.inverses, half)
            yield (covariance + covariance.T) / 2

    def _sky_fractions(self, plan: QuadraticPlan) -> dict[Pair, BandPowers]:
        pixels, ones = list(plan.pixels.values()), np.ones(plan.bands.reported_count)

        def overlap(pair: Pair, spectrum: str) -> float:
            x, y = map(part_of, spectrum)
            return self.survey.grid.sky_fraction(pixels[pair.first][x] & pixels[pair.second][y])

        return {p: np.outer([overlap(p, s) for s in p.spectra], ones) for p in self.decouplers}

    def estimate(self, maps: Sequence[Stokes] | None, samples: Samples) -> Estimate:
        """On the root. `maps` are the data."""
        survey, design = self.survey, self.design
        assert survey.quadratic is not None
        is_modelled = np.array([not entry.noise_maps for entry in survey.maps.values()])
        bias = self.moments.bias(self.sums) * is_modelled[design.owners, None, None]
        bias += simulated_bias(survey, design, samples.noise_only)
        found = decoupled(
            survey,
            design,
            {QUADRATIC: self.decouplers},
            {QUADRATIC: bias},
            {QUADRATIC: self._sky_fractions(survey.quadratic)},
            next(design.binned(lambda _: maps, [0])) if maps else None,
            samples.monte_carlo,
        )[QUADRATIC]
        both = zip(found.data_vectors, self._covariances())
        return replace(found, data_vectors=[replace(v, covariances={"EXACT": c}) for v, c in both])


def needs(survey: Survey, design: Design, context: Context) -> Needs:
    if (plan := survey.quadratic) is None:
        return Needs()
    factor, pairing = 8 * plan.size**2, survey.pairing
    components = sum(len(design.fields[members[0]]) ** 2 for members in pairing.alike)
    power = 8 * len(plan.bands) * components**2 * (survey.lmax_signal + 1)
    multipoles = 12 * (components + 3) * survey.lmax_signal**2
    work = PIECE_BYTES + power + multipoles + map_bytes(design) + drawing_bytes(survey)
    return Needs(
        work=work,
        root_work=wick_bytes(pairing),
        shared=plan.nbytes + factor,
        kept=power,
        cached=plan.nbytes + factor / 2 * len(pairing.alike),
    )
