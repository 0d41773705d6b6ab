"""SACC files, read with the sacc library."""

import numpy as np
import pytest
import sacc
from running import (
    PATCH_CONFIG,
    healpy_sky,
    read,
    run,
    write_stokes,
)

from xpure.sky.theory import built_in


def test_sacc_holds_every_spectrum(split_run):
    out = split_run[1]
    data = sacc.Sacc.load_fits(str(out / "hybrid/sacc.fits"))
    table = read(out, "spectra", "A_x_B")
    for name, *key in (
        ("TE", "cl_0e", "A_s0", "B_s2"),
        ("BT", "cl_0b", "B_s0", "A_s2"),
        ("BE", "cl_be", "A_s2", "B_s2"),
    ):
        assert np.array_equal(data.get_ell_cl(*key)[1], table[name])
    assert not data.has_covariance()  # which from 40 realisations would be singular
    assert len(data.mean) == 3 * (3 * 6 + 3 * 9)
    assert (data.tracers["A_s2"].quantity, data.tracers["A_s2"].nu[0]) == ("cmb_polarization", 93)


def test_r_is_recovered_from_a_sacc_file(tmp_path):
    r = 0.2
    maps = healpy_sky(built_in("wmap7", r)[..., :96], 32, np.random.default_rng(1), 120)
    settings = {
        "file": write_stokes(tmp_path / "map.fits", maps),
        "beam": {"fwhm_arcmin": 120},
        "noise": {"uK_arcmin": 0},
    }
    config = PATCH_CONFIG | {
        "maps": {"A": settings},
        "theory": {"name": "wmap7", "r": r},
        "pixel_window": False,
    }
    data = sacc.Sacc.load_fits(
        str(
            run(tmp_path, config | {"sacc": True, "covariance": {"probes": 6}}) / "hybrid/sacc.fits"
        )
    )
    _, bb, covariance, index = data.get_ell_cl(
        "cl_bb", "A_s2", "A_s2", return_cov=True, return_ind=True
    )
    window = data.get_bandpower_windows(index)
    lensing, with_tensors = (
        built_in("wmap7", x)[2, 2, window.values] @ window.weight for x in (0, 1)
    )
    weights = np.linalg.solve(covariance, with_tensors - lensing)
    information = weights @ (with_tensors - lensing)
    assert abs(weights @ (bb - lensing) / information - r) < 4 / np.sqrt(information) < r / 2
    assert data.tracers["A_s2"].beam[50] == pytest.approx(
        np.exp(-50 * 51 * np.radians(2) ** 2 / 16 / np.log(2))
    )
