"""Settings that cannot work, and hard ones that must."""

import numpy as np
import pytest
from running import (
    cap_mask,
    read,
    refusal,
    run,
    small_config,
    stack,
    write_table,
)

from xpure import InputError

CONFLICTS = [
    ({"lmax": 20}, ("bins.edges", "lmax")),
    ({"lmax_signal": 20}, ("bins", "lmax_signal")),
    ({"bins": {"edges": [4, 60]}}, ("bins", "nside")),
    ({"bins": {"edges": [12, 4]}}, ("increasing",)),
    ({"nside": 4096, "bins": {"width": 1}}, ("limit is 4096",)),
    ({"nside": None}, ("`nside` is missing",)),
    ({"theory": None, "simulations": {"count": 5}}, ("simulations.count", "theory")),
    ({"windows": {"pure": {"kind": "mask"}}}, ("windows.pure", "not tapered")),
    (
        {"windows": {"standard": {"kind": "analytic", "length_arcmin": 30}}},
        ("shorter than a pixel",),
    ),
    ({"maps": {"A": {"beam": {"fwhm_arcmin": 3000}}}}, ("condition number", "beam")),
    ({"mask": {"cap": {"radius_deg": 0.01}}}, ("no pixel",)),
    ({"maps": {"A": {"file": "~nobody-at-all/m.fits"}}}, ("does not exist",)),
    ({"null_tests": {"lmin": 25}}, ("null_tests.lmin",)),
    ({"splits": {"S": ["A", "a"]}}, ("Did you mean `A`",)),
    (
        {"maps": {"A": {}, "B": {"mask": {"cap": {"lat_deg": -80, "radius_deg": 20}}}}},
        ("share no pixel",),
    ),
]


@pytest.mark.parametrize(("changes", "phrases"), CONFLICTS)
def test_conflicts_are_refused_before_heavy_work(tmp_path, changes, phrases):
    refusal(tmp_path, small_config(**changes), *phrases)


def test_an_untapered_file_is_no_pure_window(tmp_path):
    def config(window):
        return small_config(
            windows={
                "pure": {"kind": "files", "spin0": write_table(tmp_path / "w.fits", {"W": window})}
            }
        )

    refusal(tmp_path, config(cap_mask(16)), "not tapered")
    out = run(tmp_path, config(cap_mask(16) + cap_mask(16, 40)))
    assert "will leak" in (out / "run.log").read_text()


def test_bands_narrower_than_the_patch_resolves(tmp_path):
    config = small_config(bins={"lmin": 2, "width": 1}, mask={"cap": {"radius_deg": 25}})
    with pytest.raises(InputError, match=r"condition number is \d.*widen"):
        run(tmp_path, config)
    assert not list(tmp_path.glob("**/*.fits"))


def test_one_pixel_holes_and_noisy_weights_at_nside_48(tmp_path):
    rng = np.random.default_rng(0)
    weights = cap_mask(48, 25) * rng.uniform(0.1, 1, 27648) * (rng.random(27648) > 0.25)
    config = small_config(
        nside=None,
        formalisms=["standard"],
        windows=None,
        bins={"edges": [10, 40, 70, 100, 130]},
        mask=write_table(tmp_path / "w.fits", {"W": weights}),
        maps={"A": {}},
        simulations={"count": 200},
    )
    table = read(run(tmp_path, config), "summary", 1, "standard")
    pulls = (
        (stack(table, "_MEAN") - stack(table, "_EXPECTED")) / stack(table, "_STD") * np.sqrt(200)
    )
    assert np.abs(pulls).max() < 4


def test_a_ten_degree_taper_at_nside_512():
    import xpure

    window = xpure.taper(cap_mask(512, 20, 0, 90), 600)
    from_edge = 20 - np.degrees(np.arccos(1 - 2 * (np.arange(len(window)) + 0.5) / len(window)))
    # A pixel is 0.11 degrees, over which the steepest part of the taper rises by 0.018.
    assert np.abs(window - np.sin(np.pi / 2 * np.clip(from_edge / 10, 0, 1)) ** 2).max() < 0.025
