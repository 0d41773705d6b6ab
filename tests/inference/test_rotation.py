"""The rotation angle and its error."""

import numpy as np
import pytest
from measurements import measurement_of
from running import PATCH_CONFIG, healpy_sky, read, run, turned, write_stokes

from xpure.inference.rotation import NODE_ANGLES, angle_estimator
from xpure.sky.theory import built_in, rotated


@pytest.mark.parametrize("angle", [0, 0.35, -2])
def test_angles_come_back_with_unit_pulls(reference_run, tmp_path, angle):
    """The covariance is that of no rotation, as it is for a user who does not know the angle."""
    config, out = reference_run
    count = 400
    skies = read(
        run(
            tmp_path,
            config
            | {
                "theory": config["theory"] | {"rotation_deg": angle},
                "simulations": {"count": count, "seed": 2},
            },
        ),
        "simulations",
    )
    windows, sky = read(out, "bandpower_windows"), built_in("wmap7", 0.02)[..., :96]
    models = np.array(
        [
            np.tensordot(windows, rotated(sky, a)[[0, 1, 2, 0, 0, 1], [0, 1, 2, 1, 2, 2]], 2)
            for a in NODE_ANGLES
        ]
    )
    own = read(out, "simulations").astype(float)
    for realisations in (None, own):
        estimator = angle_estimator(
            measurement_of(out, realisations), ["A_x_A"], np.arange(3), models, 0
        )
        fitted, errors = np.degrees(estimator.fit(skies))
        assert abs(fitted.mean() - angle) < 4 * fitted.std() / np.sqrt(count)
        assert abs(np.std((fitted - angle) / errors) - 1) < 4 / np.sqrt(2 * count)


def test_each_map_gives_its_own_angle_with_the_documented_sign(tmp_path):
    rng = np.random.default_rng(0)
    sky = healpy_sky(built_in("wmap7", 0)[..., :96], 32, rng, 120)
    angles, maps = {"A": 3, "B": -2}, {}
    for name, angle in angles.items():
        noisy = turned(sky, angle) + rng.normal(size=sky.shape) * 0.005
        maps[name] = {
            "file": write_stokes(tmp_path / f"{name}.fits", noisy),
            "beam": {"fwhm_arcmin": 120},
            "noise": {"uK_per_hit": 0.005},
        }
    out = run(
        tmp_path,
        PATCH_CONFIG
        | {
            "maps": maps,
            "pixel_window": False,
            "theory": {"name": "wmap7"},
            "simulations": {"count": 60},
        },
    )
    fitted = {name: (alpha, error) for name, alpha, error in read(out, "rotation", "OBSERVED")}
    assert list(fitted) == ["A", "B", "(joint)"]
    for name, angle in angles.items():
        assert abs(fitted[name][0] - angle) < 4 * fitted[name][1] < abs(angle)
    tests = read(out, "null_tests")
    assert tests["PTE"][(tests["PAIR"] == "A_x_A") & (tests["SPECTRA"] == "EB")].max() < 1e-4
