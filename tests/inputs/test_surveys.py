"""Noise spectra, depths, bandpasses and foregrounds: what they mean, and what is refused."""

import re
import shutil

import healpy as hp
import numpy as np
import pytest
from running import (
    PATCH_CONFIG,
    cap_mask,
    correlated_maps,
    healpy_sky,
    refusal,
    run,
    small_config,
    write_stokes,
    write_table,
    write_theory,
)
from scipy.integrate import quad
from survey import DUST, dust_scale

import xpure
from xpure.sky.theory import built_in

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

ELL, HITS, MASK = np.arange(48), 1.0 + np.arange(3072) % 11, cap_mask(16)
N_ELL = 1e-6 * (1 + 30 / np.maximum(ELL, 1))
SYNCHROTRON = {"BB": {"amplitude": 1.6, "alpha": -0.93}}


def noise_bias(noise):
    """The band powers of a map of zeros are minus the bias."""
    config = small_config(maps={"A": {"file": np.zeros((3, 3072)), "noise": noise}})
    table = xpure.analyse(config, threads=1).spectra("hybrid", "A")
    return -np.array([table[name] for name in ("TT", "EE", "BB")])


@pytest.mark.parametrize(("depth_at", "reference"), [("mean_hits", np.mean), ("most_hits", np.max)])
def test_depths_as_surveys_quote_them(tmp_path, depth_at, reference):
    per_hit = 5 / hp.nside2resol(16, arcmin=True) * np.sqrt(reference(HITS[MASK > 0]))
    noise = {"uK_arcmin": 5, "hits": HITS, "depth_at": depth_at}
    np.testing.assert_allclose(
        noise_bias(noise), noise_bias({"uK_per_hit": per_hit, "hits": HITS}), rtol=1e-12
    )
    noise["hits"] = write_table(tmp_path / "hits.fits", {"HITS": HITS})
    log = (run(tmp_path, small_config(maps={"A": {"noise": noise}})) / "run.log").read_text()
    stated = dict(re.findall(r"(deepest|median|weighted|rms) ([\d.]+)", log))
    hits, depth = HITS[MASK > 0], 5 * np.sqrt(reference(HITS[MASK > 0]))
    inverse = [1 / hits.max(), 1 / np.median(hits), 1 / hits.mean(), np.mean(1 / hits)]
    assert list(stated) == ["deepest", "median", "weighted", "rms"]
    assert list(map(float, stated.values())) == pytest.approx(depth * np.sqrt(inverse), abs=0.005)


def test_a_spectrum_equals_the_red_part_of_a_knee():
    """Less a white level, which a band-limited spectrum cannot be."""
    white, hits = {"uK_arcmin": {"T": 3, "P": 5}}, {"hits": HITS}
    knees = {"T": {"ell": 40, "alpha": -3}, "P": {"ell": 9, "alpha": -1.5}}
    red = noise_bias(white | hits | {"knee": knees}) - noise_bias(white | hits)
    spectra = [
        np.radians(level / 60) ** 2 * (np.maximum(ELL, 1) / k["ell"]) ** k["alpha"]
        for level, k in zip((3, 5), knees.values())
    ]
    ours = noise_bias(hits | {"spectrum": np.c_[ELL, *spectra]})
    np.testing.assert_allclose(ours, red, rtol=1e-9)


@pytest.mark.parametrize(
    ("header", "columns", "keys"),
    [
        ("", [ELL, N_ELL], {}),
        ("", [ELL, np.r_[np.inf, np.nan, N_ELL[2:]]], {}),
        ("ell N_ell", [ELL[2:], N_ELL[2:]], {}),
        ("BB EE ell TT TE", [N_ELL, N_ELL, ELL, N_ELL, 0 * ELL], {}),
        ("l Nl_T Nl_P\nin K^2", [ELL, N_ELL / 1e12, N_ELL / 1e12], {}),
        ("l D_l", [ELL, N_ELL * ELL * (ELL + 1) / (2 * np.pi)], {"quantity": "Dl"}),
        (
            "N_l in uK^2 arcmin^2",
            [ELL, N_ELL / np.radians(1 / 60) ** 2],
            {"unit": np.radians(1 / 60)},
        ),
    ],
)
def test_forms_of_a_noise_spectrum(tmp_path, header, columns, keys):
    np.savetxt(file := tmp_path / "noise.txt", np.transpose(columns), header=header)
    ours = noise_bias({"spectrum": {"file": file, **keys}})
    np.testing.assert_allclose(ours, noise_bias({"spectrum": N_ELL}), rtol=1e-9)
    for key in keys:
        refusal(
            tmp_path, small_config(maps={"A": {"noise": {"spectrum": file}}}), f"spectrum.{key}"
        )


def skies(foregrounds, **maps):
    """BB of the foregrounds in each pair, as D_l at l = 40."""
    results = xpure.analyse(small_config(maps=maps, foregrounds=foregrounds), threads=1)
    cmb = results.theory()["BB"][40]
    return [
        (results.theory(*pair)["BB"][40] - cmb) * 40 * 41 / (2 * np.pi) for pair in results.pairs
    ]


def test_dust_and_synchrotron_with_their_correlation():
    def synchrotron_scale(ghz):
        x = np.array([ghz, 23]) / 56.79
        return (ghz / 23) ** -3 / np.divide(*(x**2 * np.exp(x) / np.expm1(x) ** 2))

    roots = [
        (
            dust_scale(ghz) * np.sqrt(28 * 0.5**-0.16),
            synchrotron_scale(ghz) * np.sqrt(1.6 * 0.5**-0.93),
        )
        for ghz in (70, 100)
    ]
    expected = [
        a @ np.array([[1, 0.4], [0.4, 1]]) @ b for a, b in (roots[:1] * 2, roots, roots[1:] * 2)
    ]
    foregrounds = {"dust": DUST, "synchrotron": SYNCHROTRON, "correlation": 0.4}
    ours = skies(foregrounds, A={"frequency_ghz": 70}, B={"frequency_ghz": 100})
    assert ours == pytest.approx(expected, rel=2e-4)  # the constants above have four digits


def test_a_bandpass_weighs_intensities(tmp_path):
    def cmb(ghz):
        return (ghz - 120) * ghz**4 * np.exp(ghz / 56.79) / np.expm1(ghz / 56.79) ** 2

    scale = quad(lambda ghz: cmb(ghz) * dust_scale(ghz), 120, 170)[0] / quad(cmb, 120, 170)[0]
    ghz = np.linspace(170, 120, 400)
    np.savetxt(
        file := tmp_path / "band.csv",
        np.c_[ghz - 120, ghz],
        "%.9g",
        ",",
        header="transmission,nu [GHz]",
        comments="",
    )
    assert skies({"dust": DUST}, A={"bandpass": file}) == pytest.approx(
        [28 * 0.5**-0.16 * scale**2], rel=1e-4
    )


def test_a_bandpass_may_number_its_rows(tmp_path):
    band = np.c_[np.arange(9), np.linspace(80, 110, 9), np.hanning(9)]
    numbered, plain = (skies({"dust": DUST}, A={"bandpass": own}) for own in (band, band[:, 1:]))
    assert numbered == plain


def test_two_splits_share_their_noise_as_their_hits_say():
    noise = np.random.default_rng(7).normal(size=(2, 3, 3072))
    maps = {
        name: {"file": own / np.sqrt(n * HITS), "noise": {"from_splits": True, "hits": n * HITS}}
        for name, own, n in zip("ab", noise, (1, 4))
    }
    results = xpure.analyse(small_config(maps=maps, splits={"g": ["a", "b"]}, mask=None), threads=1)
    measured = [results.noise(name)["BB"][20:40].mean() for name in "ab"]
    assert measured == pytest.approx(hp.nside2pixarea(16) / HITS.mean() / np.array([1, 4]), rel=0.1)


def test_further_components_are_scaled_drawn_and_fitted(tmp_path):
    component = {"file": write_theory(tmp_path / "cib.txt", 47, BB=2.0), "scale": {"A": 3, "g": -1}}
    foregrounds, maps = {"components": {"cib": component}}, {"A": {}, "g": {"splits": 2}}
    assert skies(foregrounds, **maps) == pytest.approx([18, -6, -6, 2, 2, 2])
    maps = {name: keys | {"noise": {"uK_arcmin": 50}} for name, keys in maps.items()}
    config = small_config(maps=maps, foregrounds=foregrounds, fit={"parameters": ["cib", "r"]})
    fit = xpure.analyse(config | {"simulations": {"count": 150}, "covariance": {"probes": 4}}).fit(
        "hybrid"
    )
    assert np.all(np.abs(fit["MEAN"] - fit["FIDUCIAL"]) < 3.5 * fit["ERROR"] / np.sqrt(150))
    assert (
        fit["STD"] / fit["ERROR"] == pytest.approx([1, 1], abs=0.25) and "VALUE" not in fit.colnames
    )


def test_bad_input_gets_one_message(tmp_path):
    def table(name, *columns, header=""):
        np.savetxt(tmp_path / name, np.transpose(columns), header=header)
        return tmp_path / name

    def one(**keys):
        return {"maps": {"A": keys}}

    ghz, dust, white = np.linspace(80, 110, 9), {"foregrounds": {"dust": DUST}}, {"uK_arcmin": 1}
    file, coadds = write_stokes(tmp_path / "a1.fits", correlated_maps(16)), {"pairs": "coadds"}
    copies = {"A": file, "B": shutil.copy(file, tmp_path / "copy.fits")}
    twins = {"maps": {name: {"file": copies[name], "noise": "from_splits"} for name in "AB"}}
    for changes, *phrases in (
        (dust, "`foregrounds.dust` needs the frequency of `maps.A`"),
        (dust | one(frequency_ghz=9e10), "Give it in GHz"),
        (dust | one(frequency_ghz=90) | {"theory": None}, "need a `theory`"),
        (one(bandpass=table("hz", ghz * 1e9, 0 * ghz + 1)), "in GHz"),
        (
            one(bandpass=table("fts", ghz / 30, 0 * ghz + 1, header="from the FTS, in cm^-1")),
            "bandpass.unit",
        ),
        (one(bandpass=table("swapped", 1 - (ghz / 30 - 3) ** 2, ghz)), "frequencies first"),
        (one(bandpass=table("db", ghz, 80 - ghz)), "dB"),
        (one(bandpass=table("ok", ghz, 0 * ghz + 1), frequency_ghz=150), "passes 80 to 110"),
        (
            one(noise={"spectrum": table("short", ELL[:30], N_ELL[:30])}),
            "ends at l = 29",
            "lmax_signal",
        ),
        (one(noise={"spectrum": table("pol", ELL, N_ELL, header="l P")}), "no column for TT"),
        (one(noise={"spectrum": table("negative", ELL, N_ELL - 2e-6)}), "negative at l = 31"),
        (one(noise=white | {"knee": {"ell": 50, "alpha": 2.5}}), "negative slope"),
        (one(noise=white | {"depth_at": "mean_hits"}), "needs `hits`"),
        (one(splits=1) | coadds, "has 1 split"),
        (one(splits=2, file=file), "{split}"),
        (one(splits=2, file=tmp_path / "a{split}.fits"), "a2.fits"),
        (coadds, "Add `splits`"),
        (one(splits=2) | coadds | {"splits": {"again": ["A_1", "A_2"]}}, "Keep it in one"),
        (one(splits=[90, 91], frequency_ghz="{split}") | coadds, "not one sky"),
        (one(file=file, noise="from_splits"), "0 groups"),
        (one(splits=2, noise="from_splits"), "needs a `file`"),
        (twins | {"splits": {"g": ["A", "B"]}}, "do not differ"),
        ({"fit": {"parameters": ["r", "dust"]}}, "Add `foregrounds.dust`"),
        ({"fit": {"parameters": ["Alens"]}}, "Did you mean `A_lens`"),
        ({"fit": {"parameters": ["r", "A_lens"], "lmax": 11}}, "r and A_lens cannot be told apart"),
        (
            one(frequency_ghz=90)
            | {"foregrounds": {"dust": {"EE": DUST["EE"]}}, "fit": {"parameters": "dust"}},
            "dust changes no BB",
        ),
        (
            one(frequency_ghz=90) | {"foregrounds": {"dust": {"TE": DUST["EE"]}}},
            "cannot be a covariance",
        ),
        (
            {
                "foregrounds": {
                    "components": {
                        "x": {"file": write_theory(tmp_path / "x", 47, BB=1), "scale": {}}
                    }
                }
            },
            "lacks `A`",
        ),
        ({"sacc": ["bbpowr"]}, "Did you mean `bbpower`"),
        (one(frequency_ghz=90, noise=white) | {"sacc": ["mflike"]}, "a covariance"),
    ):
        refusal(tmp_path, small_config(**changes), *phrases)


def test_splits_of_unlike_depths_and_beams_give_their_own_noise():
    """Under a sky that is a thousand times the noise in T."""
    rng, cl = np.random.default_rng(5), built_in("planck2018", 0)[..., :96]
    maps, depths = {}, {"a": 100, "b": 150, "c": 200, "d": 100}
    for fwhm, (name, depth) in zip((100, 100, 104, 108), depths.items()):
        sky = healpy_sky(cl, 32, np.random.default_rng(6), fwhm)
        noise = rng.normal(size=sky.shape) * depth / hp.nside2resol(32, arcmin=True)
        maps[name] = {"file": sky + noise, "beam": {"fwhm_arcmin": fwhm}, "noise": "from_splits"}
    config = PATCH_CONFIG | {"maps": maps, "splits": {"g": list(maps)}, "pixel_window": False}
    results = xpure.analyse(config, threads=1)
    for name, depth in depths.items():
        measured = np.array([results.noise(name)[s][30:80].mean() for s in ("TT", "EE", "BB")])
        # 1,600 modes fix the difference of two spectra to some 7%.
        assert measured == pytest.approx(np.radians(depth / 60) ** 2, rel=0.25)


def test_coadded_splits_cannot_share_their_noise(tmp_path):
    file, pattern = write_stokes(tmp_path / "a1.fits", correlated_maps(16)), tmp_path / "a*.fits"
    for key, keys in (
        ("file", {"file": file}),
        ("simulations", {"simulations": pattern}),
        ("noise.simulations", {"noise": {"simulations": pattern}}),
    ):
        config = small_config(maps={"A": keys, "B": keys}, splits={"g": ["A", "B"]}, pairs="coadds")
        refusal(tmp_path, config, f"`maps.A` and `maps.B` have the same `{key}`")
    config = small_config(maps={"g": {"splits": 2} | keys}, pairs="coadds")
    refusal(tmp_path, config, "have the same `noise.simulations`")


def test_splits_from_one_file(tmp_path):
    """By their columns, or by the noise that is added to each."""
    maps = np.random.default_rng(0).normal(size=(2, 3072))
    file = write_table(tmp_path / "both.fits", {"T1": maps[0], "T2": maps[1]})

    def cross(**keys):
        group = {"splits": 2, "file": file, "unit": "uK"} | keys
        config = small_config(maps={"g": group}, pairs="coadds")
        return np.array(xpure.analyse(config, threads=1).spectra("hybrid", "g")["TT"])

    plain = xpure.analyse(small_config(maps={"A": {"file": maps[0]}, "B": {"file": maps[1]}}))
    assert cross(columns=["T{split}"]) == pytest.approx(plain.spectra("hybrid", "A", "B")["TT"])
    faint = cross(columns=["T1"], add_noise=True, noise={"uK_arcmin": 1e-6})
    assert faint == pytest.approx(plain.spectra("hybrid", "A")["TT"])


def test_hits_of_only_some_splits_are_not_ignored(tmp_path):
    file = write_stokes(tmp_path / "a.fits", correlated_maps(16))
    hits = write_table(tmp_path / "hits.fits", {"HITS": HITS})
    for key in ("hits", "polarisation_hits"):
        noises = {"A": "from_splits", "B": {"from_splits": True, key: hits}}
        maps = {name: {"file": file, "noise": noise} for name, noise in noises.items()}
        refusal(tmp_path, small_config(maps=maps, splits={"g": ["A", "B"]}), "`A` lacks them")


def test_messages_do_not_ask_for_what_a_survey_has(tmp_path):
    maps = {"g": {"splits": 2, "noise": {"uK_arcmin": 3}}}
    refusal(tmp_path, small_config(maps=maps | {"g_1": {}}), "list each as a map")
    fit = {"fit": {"parameters": "r", "formalism": "hybrid"}, "formalisms": ["standard", "hybrid"]}
    results = xpure.analyse(small_config(maps=maps, pairs="coadds", **fit), threads=1)
    with pytest.raises(xpure.InputError, match="those of coadds are in `windows`"):
        results.split_windows("hybrid", "g")
    with pytest.raises(xpure.InputError, match=r"fit\.formalism"):
        results.fit("standard")


def test_a_grid_tells_data_from_forecasts():
    config = small_config(maps={"A": {"file": np.zeros((3, 3072))}, "B": {}})
    figure = xpure.figure(xpure.analyse(config, threads=1), "grid", "BB")
    titles = [axes.get_title().partition("\n")[2] for axes in figure.axes]
    assert titles == ["observed data", "expected", "expected"]
    assert figure.get_suptitle() == "BB of all pairs"


@pytest.mark.filterwarnings("error::matplotlib.MatplotlibDeprecationWarning")
def test_the_chart_of_null_tests_uses_nothing_deprecated():
    config = small_config(simulations={"mock_data": True}, covariance={"probes": 1})
    assert xpure.figure(xpure.analyse(config, threads=1), "nulls").axes
