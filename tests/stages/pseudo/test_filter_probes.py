"""Filtered skies, unlike the theory, through probes at their default precision."""

import healpy as hp
import numpy as np
import pytest
from comparing import assert_same_spectra, assert_same_windows
from filtered_skies import bias_in_sigma, ring_scan, toast_scan
from running import SIX, stack

import xpure
from xpure.stages.pseudo import filter_probes

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

SKIES = 300


def six(table, suffix=""):
    return stack(table, suffix, SIX)


@pytest.fixture(scope="module")
def toast(data):
    return toast_scan(data / "toast")


@pytest.fixture(scope="module")
def rings():
    return ring_scan(32, 30, [10, 22, 34, 46])


@pytest.fixture(scope="module", params=["toast", "rings"])
def probed(request):
    """A scan, its skies and their spectra, and the results."""
    scan = request.getfixturevalue(request.param)
    skies, truth = scan.skies(SKIES)
    return scan, skies, truth, xpure.analyse(scan.with_keys(filter=scan.filter, simulations=skies))


def test_all_six_spectra_are_unbiased(probed):
    scan, skies, truth, results = probed
    error = np.hypot(SKIES**-0.5, 0.1)  # of the mean, and of the probes
    assert np.abs(bias_in_sigma(results, truth)).max() < 3.5 * error
    ignored = xpure.analyse(scan.with_keys(simulations=skies[:50]))
    assert np.abs(bias_in_sigma(ignored, truth)).max() > 1


def test_the_stated_precision_is_reached_and_is_in_the_covariance(probed):
    _, _, _, results = probed
    assert 0 < results.transfer("hybrid", "A").meta["PRECISN"] <= 0.1
    drawn = np.cov(results.simulations("hybrid", "A").reshape(SKIES, -1).T)
    added = results.covariance("hybrid", "RESPONSE").matrix
    assert np.diag(added).min() > 0
    np.testing.assert_allclose(results.covariance("hybrid").matrix, drawn + added, rtol=1e-9)


def test_the_error_of_the_probes_is_their_distance_from_the_exact_response():
    scan = ring_scan(16, 50, [4, 11, 16, 20, 24])
    config = scan.with_keys(filter=scan.filter) | {"simulations": {"count": 100}}
    probed, exact = (xpure.analyse(config | {"coupling": {"precision": p}}) for p in (0.15, 0))
    assert exact.transfer("hybrid", "A").meta["METHOD"] == "exact"

    summary = probed.summary("hybrid", "A")
    means = [six(r.summary("hybrid", "A"), "_MEAN") for r in (probed, exact)]
    wanted = [six(r.summary("hybrid", "A"), "_EXPECTED") for r in (probed, exact)]
    miss = (means[0] - wanted[0]) - (means[1] - wanted[1])
    assert np.abs(miss / six(summary, "_STD")).max() < 3 * 0.15
    # The rms of 24 correlated unit Gaussians.
    assert 0.5 < np.sqrt(np.mean((miss / six(summary, "_RESPONSE")) ** 2)) < 1.6


def test_leaks_and_all_the_probes_of_the_rest_are_exact(monkeypatch, capsys):
    scan = ring_scan(8, 60, [4, 9, 14])
    config = scan.with_keys(filter=scan.filter, file=scan.noise(np.random.default_rng(0)))
    monkeypatch.setattr(filter_probes, "_least_counts", lambda sums: 0 * sums.sizes)
    split, exact = (
        xpure.analyse(config | {"coupling": {"precision": p}}, threads=1, progress=True)
        for p in (1e-6, 0)
    )
    assert capsys.readouterr().out.count("16 modes that leak most are exact") == 1
    assert_same_spectra(*(six(r.spectra("hybrid", "A")) for r in (split, exact)), 1e-9)
    assert_same_windows(*(r.windows("hybrid", "A") for r in (split, exact)), 1e-9)


@pytest.mark.long
def test_own_simulations_and_the_trace_have_the_noise_of_a_map_maker(toast):
    """A faint sky leaves the noise, which the test draws from R N itself.

    Without inverse-noise weights, one pixel on the rim rules all bands, and scatters are vague.
    """
    rng, faint = np.random.default_rng(0), np.c_[2:96, np.full((94, 3), 1e-12), np.zeros(94)]
    keys = {"theory": {"file": faint}, "coupling": {"precision": 0.3}, "formalisms": ["standard"]}
    keys["windows"] = {
        "standard": {"kind": "analytic", "length_arcmin": 240, "inverse_noise": True}
    }
    noise = np.array([toast.noise(rng) for _ in range(SKIES)])
    theirs = xpure.analyse(toast.with_keys(filter=toast.filter, simulations=noise) | keys)
    keys |= {"simulations": {"count": SKIES}, "covariance": {"probes": 40}}
    ours = xpure.analyse(toast.with_keys(filter=toast.filter) | keys)
    ours, theirs = (own.summary("standard", "A") for own in (ours, theirs))
    sigma = six(theirs, "_STD")
    difference = six(ours, "_MEAN") - six(theirs, "_MEAN")
    assert np.abs(difference / sigma).max() < 4 * np.sqrt(2 / SKIES)
    for suffix in ("_STD", "_TRACE"):  # each ratio scatters by 8%, with few modes in a band
        ratio = six(ours, suffix) / sigma
        assert abs(ratio.mean() - 1) < 0.06 and np.abs(ratio - 1).max() < 0.3


def test_toast_files_agree_in_every_form(toast, data):
    folder, quick = data / "toast", {"coupling": {"precision": 1}, "formalisms": ["standard"]}

    def spectra(file, own=toast.filter, **keys):
        config = toast.with_keys(file=file, filter=own, **keys) | quick
        return six(xpure.analyse(config).spectra("standard", "A"))

    expected = spectra(folder / "toast_filtered_map.fits")
    assert_same_spectra(spectra(folder / "toast_filtered_map.h5"), expected, 1e-6)
    flip = np.repeat([1, 1, -1], 12288)
    iau = {"matrix": toast.matrix * flip * flip[:, None], "ordering": "ring", "convention": "iau"}
    assert_same_spectra(spectra(folder / "toast_filtered_map.fits", iau), expected, 1e-9)

    noiseless = spectra(folder / "toast_filtered_map.fits", noise=None)
    sky = 1e6 * hp.read_map(folder / "toast_input.fits", field=None, dtype=float)
    applied = spectra(sky, toast.filter | {"apply": True}, noise=None)
    assert_same_spectra(applied, noiseless, 1e-6)


def test_hits_in_place_of_the_covariance_are_warned_of(toast, data):
    noise = {"uK_arcmin": 2, "hits": data / "toast/toast_filtered_hits.fits"}
    config = toast.with_keys(filter=toast.filter, noise=noise) | {"coupling": {"precision": 1}}
    with pytest.warns(UserWarning, match="map-maker's own `noise.covariance`"):
        xpure.analyse(config)
