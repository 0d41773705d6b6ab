"""The quadratic estimator: from its weights to band powers, with their exact covariance."""

from collections.abc import Iterator, Mapping
from functools import cached_property, partial

import numpy as np

from xpure.arrays import BandPowers, Reals
from xpure.covariance.wick import Wick, wick_bytes
from xpure.digest import digest
from xpure.estimator.decoupling import Inverse
from xpure.estimator.design import Pair
from xpure.journal import stage
from xpure.names import QUADRATIC, part_of
from xpure.quadratic.decoupling import QuadraticDecoupler
from xpure.quadratic.design import REALISATIONS_AT_ONCE, QuadraticDesign, pieces_of
from xpure.quadratic.moments import PIECE_BYTES, Moments, Sums
from xpure.records.estimate import Estimate
from xpure.records.model import Outline
from xpure.records.survey import Survey
from xpure.stages import band_powers, realisations
from xpure.stages.estimator import Estimator
from xpure.stages.observed import drawing_bytes, map_bytes, observed_maps
from xpure.stages.quadratic.weights import build_design
from xpure.stages.realisations import MapAnalysis, Samples
from xpure.stages.workspaces import Workspace
from xpure.tasks.cache import Arrays
from xpure.tasks.cached import CachedTasks, one_at_a_time
from xpure.tasks.needs import Needs


class QuadraticEstimator(Estimator):
    """Weighs maps by the inverse of their whole covariance. Every rank holds whole maps."""

    @staticmethod
    def outlines(survey: Survey) -> dict[str, Outline]:
        if survey.quadratic is None:
            return {}
        sampled = [kind for kind in survey.covariances if kind != "TRACE"]
        return {QUADRATIC: Outline(survey.quadratic.bands, [*sampled, "EXACT"])}

    @staticmethod
    def needs(workspace: Workspace) -> dict[str, Needs]:
        survey, design, _ = workspace
        plan, alike = survey.quadratic, survey.pairing.alike
        assert plan is not None
        factor = 8 * plan.size**2
        components = sum(len(design.fields[maps[0]]) ** 2 for maps in alike)
        power = 8 * len(plan.bands) * components**2 * (survey.lmax_signal + 1)
        multipoles = 12 * (components + 3) * survey.lmax_signal**2
        needs = Needs(
            work=PIECE_BYTES + power + multipoles + map_bytes(design) + drawing_bytes(survey),
            root_work=wick_bytes(survey.pairing),
            shared=plan.nbytes + factor,
            kept=power,
            cached=plan.nbytes + factor / 2 * len(alike),
            whole_maps_for="the quadratic estimator",
        )
        return {"quadratic": needs}

    @cached_property
    def weights(self) -> QuadraticDesign:
        """Compute the weights that take each map to the modes of each band."""
        with stage("Quadratic weights"):
            return build_design(self.survey, self.context, self.resources)

    @cached_property
    def _moments(self) -> Moments:
        return Moments(self.weights, self.survey.assumed, self.survey.simulated)

    @cached_property
    def _sums(self) -> Sums:
        """Give the root the response, noise bias and covariance, summed over each band's modes."""
        moments, sums = self._moments, self._moments.zeros()

        def compute(task: tuple[int, range]) -> Arrays:
            return moments.of_piece(*task, self.context.threads)._asdict()

        keys = {
            (basis.band, piece): digest(moments.key, basis.band, piece)
            for basis in self.weights.bases
            for piece in pieces_of(len(basis), moments.piece_size)
        }
        with stage("Quadratic response"):
            tasks = CachedTasks(self.context, "quadratic", "response", keys)
            for (band, _), piece in tasks.results(one_at_a_time(compute)):
                for name, total in sums._asdict().items():
                    total[band] += piece[name]
            for total in sums:
                self.context.world.add_up(total)
        return sums

    @cached_property
    def _decouplers(self) -> dict[Pair, QuadraticDecoupler]:
        response, bands = partial(self._moments.response, self._sums), self.weights.bands

        def invert() -> dict[Pair, QuadraticDecoupler]:
            pairs = self.survey.pairing.coupled
            return {
                pair: QuadraticDecoupler(bands, pair, partial(response, pair)) for pair in pairs
            }

        return self.context.world.root_only(invert) or {}

    def set_up(self) -> Mapping[Pair, Inverse]:
        return {pair: decoupler.inverse for pair, decoupler in self._decouplers.items()}

    def sample(self) -> Samples:
        weights = self.weights
        analysis = MapAnalysis(
            weights, [QUADRATIC], weights.key, REALISATIONS_AT_ONCE, weights.binned
        )
        return realisations.sample(self.workspaces.first, analysis, ", quadratic")

    def _exact_covariances(self, inverses: Mapping[Pair, Inverse]) -> Iterator[dict[str, Reals]]:
        """Yield the covariance of each data vector, by Wick's theorem."""
        wick, count = Wick(self.survey.pairing), len(self.weights.bands)
        places = self._moments.places(wick.images)
        for vector in self.survey.pairing.data_vectors:
            matrix, rows = wick.matrix(vector), len(vector.rows)
            raw = np.empty((rows, count, rows, count))
            for band, other in zip(*np.tril_indices(count)):
                products = np.pad(self._sums.products[band, other], (0, 1))  # -1 picks the zeros
                block = (matrix @ products[np.ix_(places, places)].ravel()).reshape(rows, rows)
                raw[:, band, :, other], raw[:, other, :, band] = block, block.T
            half = vector.solve_side(inverses, raw.reshape(rows * count, -1))
            covariance = vector.solve_side(inverses, half)
            yield {"EXACT": (covariance + covariance.T) / 2}

    def _sky_fractions(self, pair: Pair) -> BandPowers:
        """Return the share of the sky that both fields of each spectrum have: (spectrum, band)."""
        assert self.survey.quadratic is not None
        pixels = list(self.survey.quadratic.pixels.values())
        overlaps = [
            pixels[pair.first][part_of(x)] & pixels[pair.second][part_of(y)]
            for x, y in map(tuple, pair.spectra)
        ]
        fractions = list(map(self.survey.grid.sky_fraction, overlaps))
        return np.outer(fractions, np.ones(self.weights.bands.reported_count))

    def estimates(self, found: Mapping[str, Estimate]) -> dict[str, Estimate]:
        survey, inverses = self.survey, self.set_up()
        samples, weights = self.sample(), self.weights
        maps = None if survey.model.data == "none" else observed_maps(self.workspaces.first)

        def on_root() -> dict[str, Estimate]:
            bias = self._moments.bias(self._sums, survey.unless_given(survey.assumed.noise).models)
            bias += samples.noise_bias(survey, weights)
            fractions = {pair: self._sky_fractions(pair) for pair in self._decouplers}
            solver = band_powers.Solver(
                QUADRATIC, weights, weights.bands, self._decouplers, bias, fractions
            )
            data = next(weights.binned(lambda _: maps, [0])) if maps else None
            (estimate,) = band_powers.decouple(survey, [solver], data, samples.monte_carlo).values()
            return {QUADRATIC: estimate.with_covariances(self._exact_covariances(inverses))}

        return self.context.world.root_only(on_root) or {}
