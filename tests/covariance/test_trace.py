"""The stochastic trace, against realisations and with noisy columns."""

import numpy as np
from measurements import COUNT
from running import read

from xpure.covariance.trace import symmetric_part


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


def test_a_trace_with_noisy_columns_stays_a_covariance():
    """One mode rules five bands, and each band's probe sees it with a strength of its own."""
    rng, scale = np.random.default_rng(8), np.outer(*[np.logspace(-4, 4, 5)] * 2)
    estimates = np.eye(5) + 20 * rng.chisquare(2, (200, 1, 5)) / 2
    assert np.linalg.eigvalsh(estimates + estimates.swapaxes(1, 2)).min() < 0
    assert min(np.linalg.eigvalsh(symmetric_part(e * scale) / scale)[0] for e in estimates) > 0.1
    truth, noise = np.eye(5) + 20, 1e-4 * rng.normal(size=(5, 5))
    assert np.abs(symmetric_part(truth + noise - noise.T) - truth).max() < 1e-6
