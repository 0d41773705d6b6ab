"""Valid configs that combine features at random, and the test that any of them has to pass.

A new key that changes band powers or their errors belongs in `configs`.
"""

import numpy as np
from hypothesis import strategies as st
from running import analysed
from scipy import sparse
from scipy.stats import norm

NSIDE, SIZE, REALISATIONS = 8, 768, 160
FALSE_ALARM = 1e-5  # for each config and each of its two checks
ELL = np.arange(48)
RANDOM = np.random.default_rng(0)
HITS, TEMPLATE = RANDOM.uniform(1, 5, SIZE), RANDOM.normal(size=(3, SIZE))
PIXEL_COVARIANCE = np.outer([4, 0.3, -0.2, 1, 0.4, 2], 1e-3 * HITS)
MATRIX = 0.8 * sparse.eye(3 * SIZE) - 0.3 * sparse.eye(3 * SIZE, k=1)
TAPER = {"kind": "analytic", "profile": "C2", "length_arcmin": 1500}
LEVEL = {"T": 3000, "P": 15}
NOISES = [
    {"uK_arcmin": LEVEL},
    {"uK_arcmin": LEVEL, "knee": {"ell": 8, "alpha": -2}},
    {"spectrum": np.c_[ELL, 1 + 0 * ELL, 1e-5 * (1 + 9 / (ELL + 1))]},
]
HEALPIX_NOISES = [
    {"uK_arcmin": LEVEL, "hits": HITS, "depth_at": "mean_hits"},
    {"covariance": PIXEL_COVARIANCE},
    {"ivar": HITS * 100, "knee": {"P": {"ell": 5, "alpha": -1}}},
]
DUST = {"EE": {"amplitude": 56, "alpha": -0.3}, "BB": {"amplitude": 28, "alpha": -0.2}}


def one_of(draw, *choices):
    return draw(st.sampled_from(choices))


def _map(draw, is_car, frequency):
    keys = {
        "fields": one_of(draw, "QU", "TQU", "T"),
        "frequency_ghz": frequency,
        "beam": one_of(draw, None, {"fwhm_arcmin": 300}, np.exp(-np.outer([1, 2, 3], ELL) / 90)),
        "noise": one_of(draw, *NOISES, *([] if is_car else HEALPIX_NOISES)),
        "remove": one_of(draw, None, None, "dipole"),
        "splits": one_of(draw, None, None, 2, 3),
    }
    filters = [None, None, {"ring_polynomial": 1}]
    if is_car:
        filters.append({"fourier": {"lx": 2, "ly": 0}})
    else:
        keys["templates"] = one_of(draw, None, None, [TEMPLATE])
        filters.append({"matrix": MATRIX.tocsr(), "ordering": "ring", "apply": True})
    return keys | {"filter": one_of(draw, *filters)}


@st.composite
def configs(draw):
    is_car = one_of(draw, False, False, True)
    frequencies = one_of(draw, [150], [150], [93, 220])
    maps = {f"f{frequency}": _map(draw, is_car, frequency) for frequency in frequencies}
    has_splits = any(keys["splits"] for keys in maps.values())
    rings = one_of(draw, "fejer1", "clenshaw_curtis")
    return {
        "nside": None if is_car else NSIDE,
        "grid": {"car": {"resolution_arcmin": 450, "rings": rings}} if is_car else None,
        "bins": {"edges": [5, 11, 17], "weighting": one_of(draw, "Dl", "Cl")},
        "pixel_window": one_of(draw, True, False),
        "formalisms": one_of(
            draw, ["hybrid"], ["standard"], ["pure"], ["quadratic"], ["hybrid", "quadratic"]
        ),
        "mask": {
            "cap": {"lat_deg": one_of(draw, 10, 70), "radius_deg": 80},
            "holes": one_of(draw, None, {"count": 2, "radius_arcmin": 500}),
        },
        "windows": {
            "standard": one_of(draw, None, TAPER, TAPER | {"inverse_noise": True}),
            "pure": one_of(draw, TAPER, {"kind": "optimal", "bands_per_set": 2}),
        },
        "shared_weights": one_of(draw, False, True),
        "maps": maps,
        "pairs": one_of(draw, "coadds", "all") if has_splits else "all",
        "split_differences": one_of(draw, None, "neighbours"),
        "theory": {"name": "planck2018", "r": 0.1, "rotation_deg": one_of(draw, 0, 4)},
        "foregrounds": one_of(draw, None, {"dust": DUST}),
        "coupling": {"precision": 0},
        "simulations": {"count": REALISATIONS},
        "covariance": {"probes": 12},
    }


def check_means_and_errors(config):
    """The realisations must have the expected mean, and the scatter that the covariance states."""
    results, means, variances = analysed(config), [], []
    for formalism in results.formalisms:
        kind = "EXACT" if formalism == "quadratic" else "TRACE"
        variance = np.diag(results.covariance(formalism, kind).matrix)
        drawn = np.hstack([results.simulations(formalism, *pair) for pair in results.pairs])
        expected = [
            results.summary(formalism, *pair)[f"{spectrum}_EXPECTED"]
            for pair in results.pairs
            for spectrum in results.spectrum_names(*pair)
        ]
        pulls = (drawn - expected).reshape(REALISATIONS, -1) / np.sqrt(variance)
        means += list(pulls.mean(axis=0) * np.sqrt(REALISATIONS))
        # Few modes give heavy tails, so the error of a variance is taken from the fourth moment.
        scatter = np.mean(pulls**2, axis=0)
        relative = np.maximum(np.var(pulls**2, axis=0) / scatter**2, 2) / REALISATIONS
        if kind == "TRACE":
            error = np.diag(results.covariance(formalism, "TRACE_ERROR").matrix)
            relative += (error / variance) ** 2
        variances += list(np.log(scatter) / np.sqrt(relative))
    limit = norm.isf(FALSE_ALARM / (2 * len(means)))
    assert np.abs(means).max() < limit and np.abs(variances).max() < limit
    return np.array(means), np.array(variances)
