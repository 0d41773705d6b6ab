"""`pairs: coadds`, against sums over the results of `pairs: all`."""

from itertools import product

import numpy as np
import pytest
from comparing import (
    assert_same_covariance,
    assert_same_spectra,
    assert_same_windows,
    assert_within,
)
from running import correlated_maps, small_config, stack

import xpure

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

GROUPS = {"low": ["a", "b", "c"], "high": ["d", "e"]}
TRACERS = GROUPS | {"f": ["f"]}
DUST = {"TT": {"amplitude": 900, "alpha": 0}, "BB": {"amplitude": 28, "alpha": -0.2}}
KNEE = {"knee": {"ell": 20, "alpha": -2}}
UNLIKE = {
    "b": {"beam": {"fwhm_arcmin": 260}},
    "c": {"mask": {"cap": {"lon_deg": 40, "lat_deg": 20, "radius_deg": 55}}},
    "d": {"beam": {"fwhm_arcmin": 100}},
}


def config_for(changes):
    maps = {
        name: {
            "file": correlated_maps(16) + correlated_maps(16, seed),
            "beam": {"fwhm_arcmin": 200},
            "noise": {"uK_arcmin": 50 * seed, **KNEE},
            "frequency_ghz": ghz,
        }
        | changes.get(name, {})
        for seed, (name, ghz) in enumerate(zip("abcdef", (90, 90, 90, 220, 220, 353)), 1)
    }
    maps["d"]["fields"] = maps["e"]["fields"] = "QU"
    return small_config(
        maps=maps,
        splits=GROUPS,
        foregrounds={"dust": DUST},
        simulations={"count": 5},
        coupling={"write_unbinned": True},
    )


@pytest.fixture(scope="module", params=[{}, UNLIKE], ids=["alike", "unlike"])
def both(request):
    config = config_for(request.param)
    return [xpure.analyse(config | {"pairs": pairs}, threads=1) for pairs in ("coadds", "all")]


def terms(first, second, spectrum):
    """The ordered pairs of maps behind a coadd, each as the results of all pairs name it."""
    ordered = [(a, b) for a, b in product(TRACERS[first], TRACERS[second]) if a != b or a == "f"]
    return [((a, b), spectrum) if a <= b else ((b, a), spectrum[::-1]) for a, b in ordered]


def test_coadds_are_the_means_of_the_cross_spectra(both):
    coadds, single = both
    assert list(coadds.maps) == list(TRACERS)
    index = single.covariance("hybrid", "FISHER").index
    position = {(pair, s): i for i, (pair, s, band) in enumerate(index) if band == 0}
    weights = []
    for tracers in coadds.pairs:
        for row, spectrum in enumerate(coadds.spectrum_names(*tracers)):
            parts = terms(*tracers, spectrum)
            sigma = coadds.summary("hybrid", *tracers)[f"{spectrum}_FISHER"]
            for method, suffix in (
                ("spectra", ""),
                ("summary", "_EXPECTED"),
                ("pseudo_spectra", ""),
            ):
                ours = getattr(coadds, method)("hybrid", *tracers)[spectrum + suffix]
                theirs = [getattr(single, method)("hybrid", *p)[s + suffix] for p, s in parts]
                where = tracers, spectrum, method
                if method == "pseudo_spectra":
                    assert_same_spectra(ours, np.mean(theirs, axis=0), 1e-9, where)
                else:
                    assert_within(ours, np.mean(theirs, axis=0), sigma, 1e-9, where)
            drawn = [
                single.simulations("hybrid", *p)[:, single.spectrum_names(*p).index(s)]
                for p, s in parts
            ]
            ours = coadds.simulations("hybrid", *tracers)[:, row]
            assert_within(ours, np.mean(drawn, axis=0), sigma, 1e-9, (tracers, spectrum))
            columns = [position["_x_".join(pair), s] // 3 for pair, s in parts]
            weights.append(np.bincount(columns, minlength=len(position)) / len(parts))
    weights = np.kron(weights, np.eye(3))
    for kind in ("FISHER", "MONTE_CARLO"):
        ours, theirs = (
            coadds.covariance("hybrid", kind).matrix,
            single.covariance("hybrid", kind).matrix,
        )
        assert_same_covariance(ours, weights @ theirs @ weights.T, 1e-9, kind)


def test_windows_take_the_sky_of_each_pair_to_its_expected_values(both):
    coadds, single = both
    assert_same_windows(
        coadds.windows("hybrid", "low"), single.split_windows("hybrid", "low"), 1e-9
    )
    for pair in coadds.pairs:
        names, sky, summary = (
            coadds.spectrum_names(*pair),
            coadds.theory(*pair),
            coadds.summary("hybrid", *pair),
        )
        expected = np.tensordot(coadds.windows("hybrid", *pair), [sky[name] for name in names], 2)
        sigma = stack(summary, "_FISHER", names)
        assert_within(expected, stack(summary, "_EXPECTED", names), sigma, 1e-9, pair)
    ours = coadds.coupling("hybrid", "low", "f", pseudo="BB", true="EE")
    theirs = [single.coupling("hybrid", name, "f", pseudo="BB", true="EE") for name in "abc"]
    assert_same_windows(ours[:, None], np.mean(theirs, axis=0)[:, None], 1e-9, "coupling")


def test_differences_are_those_of_all_pairs(both):
    coadds, single = both
    names = list(coadds.tables("hybrid", "splits"))
    assert names == [name for name in single.tables("hybrid", "splits") if "/" in name]
    for name in names:
        ours, theirs = coadds.splits("hybrid", name), single.splits("hybrid", name)
        for column in ours.colnames:
            sigma = 0 if column.startswith("ELL") else theirs[f"{column[:2]}_FISHER"]
            assert_within(ours[column], theirs[column], sigma, 1e-7, (name, column))
    with pytest.raises(xpure.InputError, match="covariance of its own"):
        coadds.split_covariance("hybrid")


def test_splits_share_windows_that_are_optimised_for_their_mean():
    noises = {"a": 6, "b": 8, "mean": 5}
    maps = {name: {"noise": {"uK_arcmin": level, **KNEE}} for name, level in noises.items()}
    config = small_config(
        maps=maps, windows={"save": True}, splits={"g": ["a", "b"]}, pairs="coadds"
    )
    results = xpure.analyse(config, threads=1)
    assert results.window_roles["a"] == results.window_roles["b"]
    ours, theirs = (
        results.window_map(results.window_roles[n]["pure"][2][0]) for n in ("a", "mean")
    )
    assert_within(ours, theirs, theirs.max(), 1e-6, "W0")
    # T has no optimised window, whose solver would magnify rounding.
    ours, theirs = (results.noise_bias("hybrid", name)["TT"] for name in ("g", "mean"))
    assert_within(ours, theirs, theirs, 1e-10, "noise")
