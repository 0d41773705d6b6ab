"""The threshold of a mask, and footprints from hits and covariances."""

import healpy as hp
import numpy as np
import pytest
from comparing import assert_same_spectra
from running import (
    cap_mask,
    correlated_maps,
    observed,
    run,
    small_config,
    write_stokes,
    write_table,
)

MAPS, MASK = correlated_maps(16), cap_mask(16)


def config_for(folder, maps, mask, **keys):
    file = write_stokes(folder / "map.fits", maps)
    return small_config(mask=mask, maps={"A": {"file": file, "noise": {"uK_arcmin": 300}} | keys})


def test_the_ringing_of_a_smoothed_mask_lets_nothing_in(tmp_path):
    ringing = np.where(MASK > 0, 1, 1e-5 * np.abs(np.cos(np.arange(len(MASK)))))

    def pure_bb(maps, weights, **keys):
        mask = {"file": write_table(tmp_path / "mask.fits", {"MASK": weights}), **keys}
        changes = {"windows": None, "formalisms": ["pure"]}
        out = run(tmp_path, config_for(tmp_path, maps, mask) | changes)
        return observed(out, 1, "pure")[2], (out / "run.log").read_text()

    bright = MAPS * np.where(MASK > 0, 1, 100)
    (clean, _), (ours, log) = pure_bb(MAPS, MASK), pure_bb(bright, ringing)
    assert_same_spectra(ours, clean)
    assert f"leave out the {np.sum(MASK == 0)} pixels under 0.001 of its peak" in log
    assert np.all(pure_bb(bright, ringing, threshold=0)[0] > 100 * np.abs(clean))


@pytest.mark.parametrize(
    "columns",
    [
        {"HITS": 7 * MASK},
        {"T": np.where(MASK > 0, 3, hp.UNSEEN)},
        {"II": MASK, "IQ": -MASK / 9, "IU": 0 * MASK, "QQ": MASK, "QU": 0 * MASK, "UU": MASK},
    ],
    ids=["hits", "unseen", "covariance"],
)
def test_hits_or_a_covariance_set_the_footprint(tmp_path, columns):
    other = cap_mask(16, 70, 60, 0)
    both = write_table(tmp_path / "both.fits", {"MASK": MASK * other})
    footprint = write_table(tmp_path / "seen.fits", columns)
    for mask, expected in (
        ({}, write_table(tmp_path / "mask.fits", {"MASK": MASK})),
        ({"cap": {"radius_deg": 70, "lon_deg": 60}}, both),
    ):
        ours, theirs = (
            observed(run(tmp_path, config_for(tmp_path, MAPS, own)))
            for own in (mask | {"footprint": footprint}, expected)
        )
        assert_same_spectra(ours, theirs)


def test_pixels_without_variance_can_leave_the_mask(tmp_path):
    seen = cap_mask(16, 50)
    variances = write_table(tmp_path / "cov.fits", dict.fromkeys(("II", "QQ", "UU"), seen), "uK^2")
    noise, inner = {"covariance": variances}, {"footprint": variances}
    ours = config_for(tmp_path, MAPS, small_config()["mask"], noise=noise, bad_pixels="mask")
    theirs = config_for(tmp_path, MAPS, inner, noise=noise)
    assert_same_spectra(observed(run(tmp_path, ours)), observed(run(tmp_path, theirs)))
