"""The stochastic trace, against realisations and with noisy columns."""

from dataclasses import replace

import numpy as np
from builders import random_design, random_noise
from comparing import assert_same_covariance
from measurements import COUNT
from running import read

from xpure.covariance.combs import Comb
from xpure.covariance.trace import BlockImages, pseudo_probe, symmetric_part
from xpure.covariance.wick import Wick
from xpure.estimator.bands import Bands
from xpure.estimator.pairing import Pairing
from xpure.instrument.channel import Channel
from xpure.instrument.data_model import DataModel
from xpure.instrument.noise import WhiteNoise
from xpure.instrument.response import Response
from xpure.sky.model import Sky
from xpure.sphere.grids.healpix import Healpix


def test_trace_agrees_with_thousands_of_realisations(reference_run):
    out = reference_run[1]
    trace, error, sampled = (
        read(out, "covariance", n) for n in ("TRACE", "TRACE_ERROR", "MONTE_CARLO")
    )
    samples = read(out, "simulations").reshape(COUNT, -1)
    samples = samples - samples.mean(axis=0)
    noise = (samples.T**2 @ samples**2 / COUNT - sampled**2) / COUNT
    pulls = ((trace - sampled) / np.sqrt(noise + error**2))[np.triu_indices(len(trace))]
    assert np.abs(pulls).max() < 4.5 and 0.75 < pulls.std() < 1.25
    sigma = np.sqrt(np.diag(trace))
    assert np.linalg.eigvalsh(trace / np.outer(sigma, sigma))[0] > 0


def test_probes_in_batches_equal_probes_alone():
    """One map has windows for each band and goes in batches. The other has not, and does not."""
    rng, bands = np.random.default_rng(5), Bands((2, 4, 6, 9, 14, 20, 95))
    design = random_design(rng, Healpix(32), bands, 95, maps=1, per_band=True)
    fixed = random_design(rng, Healpix(32), bands, 95, maps=1, grid=design.grid)
    design = replace(design, fields=("TEB", "EB"), windows=design.windows + fixed.windows)
    response = Response(np.ones((3, 96)), (1.0,))
    channels = [
        Channel("a", "TEB", response, WhiteNoise(random_noise(rng, design.grid.size))),
        Channel("b", "EB", response, None),
    ]
    model = DataModel.of(Sky(np.eye(3)[None, None, :, :, None] * np.ones(96)), channels)
    pairing = Pairing({"a": "TEB", "b": "EB"}, {}, False, model.noise.links, [[0], [1]])
    images = BlockImages(design, "hybrid", model, Wick(pairing))
    probes = [pseudo_probe(design, "hybrid", Comb((band,)), [rng], 1) for band in (1, 4, 5)]
    assert images.batch_size >= 6 * len(probes)
    together = [list(products) for products in images.inner_products(probes, 1)]
    images.batch_size = 1
    for batched, alone in zip(together, images.inner_products(probes, 1), strict=True):
        for actual, expected in zip(batched, alone, strict=True):
            kept = np.ix_(*2 * [np.diag(expected) > 0])
            assert_same_covariance(actual[kept], expected[kept], 1e-10)


def test_a_trace_with_noisy_columns_stays_a_covariance():
    """One mode rules five bands, and each band's probe sees it with a strength of its own."""
    rng, scale = np.random.default_rng(8), np.outer(*[np.logspace(-4, 4, 5)] * 2)
    estimates = np.eye(5) + 20 * rng.chisquare(2, (200, 1, 5)) / 2
    assert np.linalg.eigvalsh(estimates + estimates.swapaxes(1, 2)).min() < 0
    assert min(np.linalg.eigvalsh(symmetric_part(e * scale) / scale)[0] for e in estimates) > 0.1
    truth, noise = np.eye(5) + 20, 1e-4 * rng.normal(size=(5, 5))
    assert np.abs(symmetric_part(truth + noise - noise.T) - truth).max() < 1e-6
