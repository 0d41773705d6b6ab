"""The original X2pure's programs, checked against its documented formulas."""

from itertools import pairwise

import ducc0
import healpy as hp
import numpy as np
import pytest
from astropy.io import fits
from builders import assert_close
from comparing import assert_same_spectra
from running import SIX, cap_mask, cli, correlated_maps, observed, write_stokes, write_table

import xpure
from xpure.cli import main
from xpure.legacy.parameters import Parameters
from xpure.sphere.grids.healpix import Healpix

MASK, LMAX = cap_mask(16), 32
EDGES = [4, 14, 24, LMAX + 1]
BEAM = hp.gauss_beam(np.radians(2), 47)


def legacy(*words, status=0):
    assert main(["legacy", *map(str, words)]) == status


def parameter_file(name, **values):
    with open(name, "w") as stream:  # noqa: PTH123
        stream.writelines(f"{key} = {value}\n" for key, value in values.items())
    return name


def columns(path):
    table = fits.getdata(path)
    return np.array([table.field(i) for i in range(len(table.names))])


def vector(path, *values):
    hdu = fits.BinTableHDU.from_columns(
        [fits.Column(f"c{i}", "D", array=v) for i, v in enumerate(values)]
    )
    hdu.writeto(path)
    with fits.open(path, "update") as hdus:
        del hdus[1].header["TTYPE1"]  # as in one real bin file
    return path


def window_keys(k, e, b):
    keys = {f"maskfile{k}_T": f"{e}0.fits"}
    return keys | {
        f"maskfile{k}_{f}_spin{s}": f"{stem}{s}.fits"
        for f, stem in (("E", e), ("B", b))
        for s in range(3)
    }


@pytest.fixture(scope="module")
def prepared(tmp_path_factory):
    folder = tmp_path_factory.mktemp("legacy")
    with pytest.MonkeyPatch.context() as patch:
        patch.chdir(folder)
        write_table("mask.fits", {"M": MASK})
        write_table("ones.fits", {"N": np.ones(3072)}, ORDERING=None)
        for i in (1, 2):
            write_stokes(f"map{i}.fits", np.where(MASK, correlated_maps(16, i), np.nan), "K")
        vector("bins.fits", [0, 4, 14, 24, 32, 40])
        vector("beam.fits", BEAM)
        for stem, radius, program in (
            ("a", 900, "scalar2spin"),
            ("b", 1500, "analytical_apodization"),
        ):
            legacy(
                "myapodizemask",
                "mask.fits",
                f"{stem}.fits",
                "-minpix",
                1,
                "-inside",
                1,
                "-radius",
                radius,
            )
            outputs = {f"output_spin{s}": f"{stem}{s}.fits" for s in range(3)}
            inputs = {
                "maskBinary": "mask.fits",
                "window_spin0": f"{stem}.fits",
                "inverseNoise": "ones.fits",
            }
            legacy(program, parameter_file("s.par", nside=16, lmax=40, **inputs, **outputs))
    return folder


@pytest.fixture
def base(prepared, monkeypatch):
    monkeypatch.chdir(prepared)
    keys = {"nside": 16, "lmax": LMAX, "nmaps": 1, "nmasks": 1, "mode": 2, "bintab": "bins.fits"}
    return keys | {"mapfile1": "map1.fits", "bellfile1": "beam.fits"} | window_keys(1, "a", "b")


def test_parameter_syntax(tmp_path):
    text = "# a = 1\n  # b = 2\nc=3 # note\nc = 4\nd = 'x'\n"
    text += "e = my/file_1.fits;rest\nf = 1e3\nnoise_biasT_1_2 = 5\n"
    (tmp_path / "p.par").write_text(text)
    parameters = Parameters(tmp_path / "p.par")
    assert [parameters.get(key) for key in (*"abcde", "noise_biasT_1")] == [
        None,
        "2",
        "3",
        None,
        "my/file_1.fits",
        None,
    ]
    with pytest.raises(xpure.InputError, match="ambiguous"):
        parameters.integer("f")


def test_apodizemask(base):
    vectors = np.array(hp.pix2vec(16, np.arange(3072))).T
    inward, outward = (
        np.arccos((vectors @ vectors[v == MASK].T).max(axis=1).clip(-1, 1)) for v in (0, 1)
    )
    t, u = (np.minimum(d / np.radians(15), 1) for d in (inward, outward))
    write_table("nested.fits", {"M": hp.reorder(MASK, r2n=True)}, ORDERING="NESTED")
    legacy("apodizemask", "mask.fits", "null", "-radius", 900, "-distout", "distance.fits")
    assert np.allclose(hp.read_map("distance.fits"), inward, atol=1e-6)
    for source, options, expected in (
        ("nested.fits", [], (1 - np.cos(np.pi * t)) / 2),
        ("mask.fits", ["-spline", "-distin", "distance.fits"], 10 * t**3 - 15 * t**4 + 6 * t**5),
        ("mask.fits", ["-inside"], (1 + np.cos(np.pi * u)) / 2),
        ("mask.fits", ["-minpix", 1], (1 + np.cos(np.pi * u)) / 2),
    ):
        legacy("apodizemask", source, "out.fits", "-radius", 900, *options)
        assert np.allclose(hp.read_map("out.fits"), expected, atol=1e-6)
        assert fits.getval("out.fits", "ORDERING", 1) == fits.getval(source, "ORDERING", 1)
    assert fits.getval("out.fits", "TFORM1", 1) == "E"


def test_scalar2spin_has_the_original_signs(base):
    alm, ell = hp.map2alm(hp.read_map("a.fits", dtype=float), 40, iter=0), np.arange(41.0)
    assert_close(columns("a1.fits"), -MASK * np.array(hp.alm2map_der1(alm, 16))[1:], 1e-10)
    e = -hp.almxfl(alm, np.sqrt(np.abs((ell - 1) * ell * (ell + 1) * (ell + 2))))
    assert_close(columns("a2.fits"), MASK * np.array(hp.alm2map_spin([e, 0 * e], 16, 2, 40)), 1e-10)
    assert fits.getdata("a2.fits", "ARRAY").names == ["TEMPERATURE", "Q_POLARISATION"]


def test_band_powers_follow_from_matrices_and_pseudo_spectra(base):
    """The original's own recipe, in standard mode with different windows for E and B."""
    names = ("TT_TT", "EE_EE", "EE_BB", "BB_EE", "BB_BB")
    keys = base | {"mode": 0, "cellfile": "cell", "pseudofile": "pseudo", "noise_biasP_1": 2}
    matrices = {f"mllfile_{name}_1": f"{name}.fits" for name in names}
    legacy(
        "x2pure_create_mll",
        parameter_file(
            "m.par", nmask=1, **{k: v for k, v in keys.items() if k != "nmasks"}, **matrices
        ),
    )
    assert main([parameter_file("x.par", **keys, **matrices)]) == 0

    ell, m = (
        np.arange(LMAX + 1),
        {name: columns(f"{name}.fits").reshape(LMAX + 1, -1) for name in names},
    )
    window = hp.read_map("a0.fits")
    peer = np.zeros((1, LMAX + 1, LMAX + 1))
    ducc0.misc.experimental.coupling_matrix_rect(
        hp.anafast(window, lmax=2 * LMAX, iter=0)[None], (0,), peer
    )
    assert np.allclose(m["TT_TT"][2:, 2:], (peer[0] * (2 * ell + 1))[2:, 2:], rtol=1e-9, atol=0)
    assert not m["TT_TT"][:2].any()

    inside = np.array([(ell >= lo) & (ell < hi) for lo, hi in pairwise(EDGES)])
    shape = np.maximum(ell * (ell + 1), 1) / (2 * np.pi)
    p, q = inside * shape / np.diff(EDGES)[:, None], (inside / shape).T
    transfer = (BEAM[: LMAX + 1] * Healpix(16).window(LMAX)[1]) ** 2
    system = np.block(
        [[p @ (m[f"{a}_{b}"] * transfer) @ q for b in ("EE", "BB")] for a in ("EE", "BB")]
    )
    bias = [4 * np.pi * 4 * np.sum(hp.read_map(f"{s}0.fits") ** 2) / 3072**2 for s in "ab"]
    pseudo = columns("pseudo_mask1_0_0.fits")[1:3] - np.array(bias)[:, None]
    result = columns("cell_mask1_0_0.fits")
    assert fits.getdata("cell_mask1_0_0.fits").names == ["ell", *SIX]
    assert result[0].tolist() == [8.5, 18.5, 28]
    assert_same_spectra(result[2:4], np.linalg.solve(system, (pseudo @ p.T).ravel()).reshape(2, 3))


def test_mask_list_on_ranks_equals_the_converted_yaml(base, prepared):
    keys = (
        base
        | window_keys(2, "b", "a")
        | {"nmasks": 2, "nmaps": 2, "mapfile2": "map2.fits", "mode": 1}
    )
    keys |= {"mask_list": vector("list.fits", [7, 7, 3]), "cellfile": "listed", "pseudofile": "raw"}
    keys |= {"sigmaT1": 3, "sigmaP1": 1, "nhitfileT": "ones.fits", "nhitfileP": "ones.fits"}
    cli("legacy", "xpure_get_spectra", parameter_file("l.par", **keys), ranks=3, cwd=prepared)
    (prepared / "l.yaml").write_text(
        cli("legacy", "convert", "l.par", cwd=prepared).stdout + "plots: false\n"
    )
    out = xpure.run("l.yaml")
    for i, j in ((0, 0), (0, 1), (1, 1)):
        assert_same_spectra(
            columns(f"listed_{i}_{j}.fits")[1:], observed(out, f"{i}_x_{j}", "pure")[:6]
        )
    raw = fits.getdata(out / "pure/pseudo_spectra.fits", "0_x_1")["BB"]
    assert_same_spectra(
        np.append(columns("raw_mask1_0_1.fits")[2, :24], columns("raw_mask2_0_1.fits")[2, 24:]), raw
    )


def test_simulation_is_reproducible_and_in_cl_on_request(base):
    keys = {k: v for k, v in base.items() if k != "mapfile1"}
    keys |= {
        "inpCellfile": vector("cl.fits", np.full(48, 5.0), np.ones(48)),
        "inpBellfile": "beam.fits",
        "lmaxSim": 47,
        "bellfile1": vector("short.fits", BEAM[: LMAX + 1]),
    }
    for prefix, extra in (("first", {}), ("again", {}), ("other", {"seed": 2})):
        legacy("x2pure", parameter_file("s.par", **keys, **extra, cellfile=prefix), "--cl")
    first, again, other = (columns(f"{p}_mask1_0_0.fits") for p in ("first", "again", "other"))
    assert np.array_equal(first, again) and not np.array_equal(first, other)
    assert np.abs(first[1:3].mean(axis=1) / [5, 1] - 1).max() < 0.5  # about 3 sigma


def test_optimal_masks_equal_the_pipelines(base, prepared):
    ell = np.arange(48.0)
    dl = np.where(ell > 1, [[0.05], [0.001]], 0)
    (dl * 2 * np.pi / np.maximum(ell * (ell + 1), 1)).tofile("cell.bin")
    np.savetxt("theory.txt", np.array([ell, *dl]).T, header="L EE BB")
    (prepared / "edges.txt").write_text("4\n14\n24\n")
    write_table("noise.fits", {"N": np.full(3072, np.radians(3 / 60) ** 2)})
    keys = {
        "nside": 16,
        "lmax": 47,
        "nbin": 2,
        "BinFile": "edges.txt",
        "maskBinary": "mask.fits",
        "noise": "noise.fits",
    }
    keys |= {"cell": "cell.bin", "fwhm": 200.5, "iteration_max": 300, "accuracy": 10}
    cli(
        "legacy",
        "optimalmasks_PCG",
        parameter_file("o.par", **keys, **{f"output_spin{s}": f"opt{s}" for s in range(3)}),
        ranks=2,
        cwd=prepared,
    )
    config = {
        "bins": {"edges": [4, 14, 24]},
        "mask": "mask.fits",
        "pixel_window": False,
        "windows": {"pure": {"kind": "optimal", "tolerance": 1e-6}, "save": True},
        "maps": {"A": {"beam": {"fwhm_arcmin": 200.5}, "noise": {"uK_arcmin": 3}}},
        "theory": {"file": "theory.txt"},
        "plots": False,
    }
    expected = columns(xpure.run(config, output="optimal") / "windows/A_pure_l14_spin0.fits")[1]
    w0 = columns("opt0_bin2.fits")[0]
    assert np.sum(w0**2) == pytest.approx(MASK.sum())
    # The two solves differ by rounding, and each is settled to the square root of its tolerance.
    assert_close(w0[MASK > 0] / w0.max(), expected, 1e-3)
    assert columns("opt2_bin1.fits").shape == (2, 3072)


@pytest.mark.parametrize(
    ("changes", "phrase"),
    [
        ({"bellfile1": "absent.fits"}, "absent.fits"),
        ({"nside": 32}, "Nside 16"),
        ({"mapfile1": "mask.fits"}, "no column 2"),
        ({"nmaps": 2}, "mapfile2"),
        ({"mode": 3}, "`mode`"),
        (
            {"sigmaT1": 1, "sigmaP1": 1, "nhitfileT": "ones.fits", "nhitfileP": "b1.fits"},
            "inside the mask",
        ),
    ],
)
def test_faults_of_the_original_are_errors(base, capsys, changes, phrase):
    legacy("xpure", parameter_file("f.par", **base | changes, cellfile="never"), status=2)
    assert phrase in capsys.readouterr().err
