"""xpure.analyse: arrays in place of files, and nothing written or printed."""

import os
import pickle
import warnings

import astropy.units as u
import healpy as hp
import numpy as np
import pytest
from astropy.table import Table
from comparing import assert_results_hold_the_files, assert_same_spectra
from running import (
    FORMALISMS,
    SIX,
    cap_mask,
    cli,
    correlated_maps,
    observed,
    python,
    run,
    small_config,
    write_config,
    write_stokes,
    write_table,
)

import xpure

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

MAPS, MASK, ELL = correlated_maps(16), cap_mask(16), np.arange(48)
BEAM = hp.gauss_beam(np.radians(3), 47)
DL = {"TT": 900, "EE": 4, "BB": 1, "TE": 20}
THEORY = np.c_[ELL, np.outer(ELL >= 0, list(DL.values()))]
CL = THEORY[:, 1:].T * np.where(ELL > 1, 2 * np.pi / np.maximum(ELL * (ELL + 1), 1), 0)


def analyse(config):
    return xpure.analyse(config, threads=1)


def spectra(config):
    table = analyse(config).spectra("hybrid", "A")
    return np.array([table[name] for name in SIX if name in table.colnames])


def one_map(maps=MAPS, **keys):
    return small_config(nside=None, maps={"A": {"file": maps, **keys}})


@pytest.fixture(scope="module")
def plain(tmp_path_factory):
    folder = tmp_path_factory.mktemp("plain")
    return observed(run(folder, one_map(write_stokes(folder / "map.fits", MAPS))))


def test_arrays_equal_the_command_line_on_files(tmp_path, monkeypatch, capfd):
    """Two masks, two beams, optimised windows, splits, and errors of both kinds."""
    hits = 1.0 + np.arange(3072) % 5
    arrays = {
        "a": MAPS, "b": correlated_maps(16, 1), "mask_a": MASK, "mask_b": cap_mask(16, 70, 10, 0),
        "hits": hits, "beam_a": BEAM, "beam_b": np.c_[ELL, BEAM**2], "theory": THEORY,
        "bins": np.array([4, 12, 20, 28]), "holes": np.array([[30.0, 20, 300]]),
    }  # fmt: skip
    files = {name: tmp_path / name for name in arrays}
    for name, values in arrays.items():
        if values.shape == MAPS.shape:
            write_stokes(files[name], values)
        elif values.shape == MASK.shape:
            write_table(files[name], {"VALUE": values})
        else:
            np.savetxt(files[name], values)

    def config(given):
        return {
            "formalisms": FORMALISMS,
            "bins": given["bins"],
            "windows": {
                "standard": {"kind": "analytic", "length_arcmin": 600},
                # Few steps: many would magnify a last bit, which varies with addresses in memory.
                "pure": {"kind": "optimal", "tolerance": 0.05},
                "save": True,
            },
            "maps": {
                "A": {
                    "file": given["a"],
                    "mask": {"file": given["mask_a"], "holes": given["holes"]},
                    "beam": given["beam_a"],
                    "noise": {"uK_arcmin": 300, "hits": given["hits"]},
                },
                "B": {
                    "file": given["b"],
                    "mask": given["mask_b"],
                    "beam": {"file": given["beam_b"]},
                    "noise": {"uK_arcmin": 200},
                },
            },
            "splits": {"sky": ["A", "B"]},
            "theory": {"file": given["theory"]},
            "simulations": {"count": 20},
            "covariance": {"probes": 2},
            "coupling": {"write_unbinned": True},
        }

    cli("run", write_config(tmp_path, config(files) | {"plots": False}), ranks=2)
    (tmp_path / "empty").mkdir()
    monkeypatch.chdir(tmp_path / "empty")
    before, copies = set(tmp_path.rglob("*")), {name: v.copy() for name, v in arrays.items()}
    results = analyse(config(arrays))
    assert set(tmp_path.rglob("*")) == before and capfd.readouterr() == ("", "")
    assert all(np.array_equal(arrays[name], copy) for name, copy in copies.items())
    assert_results_hold_the_files(pickle.loads(pickle.dumps(results)), tmp_path / "out", 1e-9)
    loaded = xpure.load(tmp_path / "out")
    assert (loaded.formalisms, loaded.maps) == (results.formalisms, results.maps)
    assert loaded.warnings == results.warnings
    assert loaded.files.keys() == results.files.keys()


def test_no_file_is_opened_for_writing_anywhere():
    code = f"""
import os, sys
import xpure
xpure.analyse
written = []
def watch(event, arguments):
    if event == "os.mkdir" or (event == "open" and arguments[2] & (os.O_WRONLY | os.O_RDWR)):
        written.append(arguments[0])
sys.dont_write_bytecode = True
sys.addaudithook(watch)
xpure.analyse({small_config(simulations={"count": 3}, covariance={"probes": 1}, plots=True)})
print(written)
"""
    assert python(code) == "[]\n"


SAME_MAP = {
    "bare": lambda: small_config(maps={"A": MAPS}),
    "a list of rows": lambda: one_map(list(MAPS)),
    "pixels first": lambda: one_map(MAPS.T),
    "big-endian": lambda: one_map(MAPS.astype(">f8")),
    "keys": lambda: one_map(
        hp.reorder(MAPS * [[1], [1], [-1]] / 1e3, r2n=True),
        unit="mK",
        ordering="nested",
        convention="iau",
    ),
    "a quantity": lambda: one_map(MAPS / 1e6 * u.K),
    "a table": lambda: one_map(Table(dict(zip("UTQ", MAPS[[2, 0, 1]] / 1e3 * u.mK)))),
    "chosen rows": lambda: one_map(np.vstack([MASK, MAPS]), columns=[2, 3, 4]),
    "masked": lambda: one_map(np.ma.array(np.where(MASK, MAPS, 1e9), mask=[MASK == 0] * 3)),
    "UNSEEN outside": lambda: one_map(np.where(MASK, MAPS, hp.UNSEEN)),
    "a boolean mask": lambda: one_map() | {"mask": MASK > 0},
    "a mask of bytes": lambda: one_map() | {"mask": MASK.astype(np.int8)},
    "a finer mask": lambda: one_map() | {"mask": hp.ud_grade(MASK, 32), "convert": {"nside": True}},
}


@pytest.mark.parametrize("form", SAME_MAP)
def test_every_form_of_a_map_or_mask(plain, form):
    assert_same_spectra(spectra(SAME_MAP[form]()), plain)


def test_temperature_or_polarisation_alone(plain):
    assert_same_spectra(spectra(one_map(MAPS[0])), plain[:1])
    for polarisation in (MAPS[1:], MAPS[1] + 1j * MAPS[2]):
        assert_same_spectra(spectra(one_map(polarisation)), plain[[1, 2, 5]])


def test_beams_for_each_field(plain):
    """A constant beam divides out as a number."""
    t, e, b = 0.9, 0.8, 0.8
    beams = np.outer([t, e, b], np.ones(48))
    expected = plain / np.array([t * t, e * e, b * b, t * e, t * b, e * b])[:, None]
    for beam in (
        beams,
        beams.T,
        np.c_[ELL, beams.T],
        np.c_[beams.T, BEAM],
        Table(dict(zip("BET", beams[::-1]))),
    ):
        assert_same_spectra(spectra(one_map(beam=beam)), expected)


@pytest.mark.parametrize(
    "theory",
    [
        THEORY[2:],
        {"file": CL, "columns": list(DL), "quantity": "Cl"},
        {"file": CL.T / 1e12, "columns": list(DL), "quantity": "Cl", "unit": "K"},
        Table(
            {"ell": ELL, **{f"Dl_{name}": np.full(48, v / 1e6) * u.mK**2 for name, v in DL.items()}}
        ),
    ],
)
def test_every_form_of_a_theory(theory):
    table = analyse(small_config(theory=theory)).theory()
    assert_same_spectra(np.array([table[name] for name in DL]), CL)


def test_windows_covariances_and_simulations_as_arrays(tmp_path):
    optimised = analyse(
        small_config(windows={"pure": {"kind": "optimal", "bands_per_set": 9}, "save": True})
    )
    spins = [optimised.window_map(f"A_pure_spin{spin}") for spin in range(3)]
    skies = np.array([correlated_maps(16, seed) for seed in range(3)])
    covariance = np.outer([9, 1, -2, 3, 1, 4], 1 + np.arange(3072) % 7.0)

    def config(windows, noise, simulations):
        pure = {"kind": "files"} | {f"spin{spin}": w for spin, w in enumerate(windows)}
        return one_map(simulations=simulations, noise={"covariance": noise}) | {
            "windows": {"pure": pure}
        }

    for index, sky in enumerate(skies):
        write_stokes(tmp_path / f"sky{index}.fits", sky)
    columns = [{"W": w.real} | ({"I": w.imag} if spin else {}) for spin, w in enumerate(spins)]
    from_files = analyse(
        config(
            [write_table(tmp_path / f"w{spin}.fits", c) for spin, c in enumerate(columns)],
            write_table(
                tmp_path / "c.fits",
                dict(zip(("II", "IQ", "IU", "QQ", "QU", "UU"), covariance)),
                "uK^2",
            ),
            tmp_path / "sky*.fits",
        )
    ).simulations("hybrid", "A")
    for simulations in (skies, list(skies)):
        results = analyse(config(spins, covariance, simulations))
        assert_same_spectra(results.simulations("hybrid", "A"), from_files)


@pytest.mark.parametrize(
    ("config", "phrase"),
    [
        (one_map(MAPS[:, 1:]), "12 nside"),
        (one_map(np.vstack([MAPS, MAPS])), "maps.A.columns"),
        (one_map([MAPS[0], MAPS[1, :768]]), "equally long"),
        (one_map(MAPS[None]), "two dimensions"),
        (one_map(np.full(3072, "T")), "no table of numbers"),
        (one_map(np.ma.array(MAPS, mask=[MASK > 0] * 3)), "maps.A.bad_pixels"),
        (one_map(MAPS * u.MJy / u.sr), "maps.A.unit"),
        (one_map() | {"mask": cap_mask(8)}, "convert.nside"),
        (one_map(noise={"covariance": np.ones((3, 3072))}), "covariance.columns"),
        (one_map(beam=BEAM[:30]), "ends at l = 29"),
        (one_map(beam=np.array([BEAM, BEAM])), "T, E and B"),
        (one_map(beam=np.where(ELL == 9, np.nan, BEAM)), "NaN"),
        (small_config(theory=CL), "theory.columns"),
        (small_config(theory={"file": CL, "columns": list(DL)}), "theory.quantity"),
        (one_map(simulations=np.empty((0, 3, 3072))), "has 0 maps"),
        (small_config(theory=Table({"ELL": ELL, "EE": CL[1]})), "theory.quantity"),
        (small_config(maps={"A": {"simulations": MAPS}}), "list of maps"),
        (one_map(beam=np.c_[2 * ELL, BEAM, BEAM, BEAM]), "l = 0 is followed by 2"),
        (one_map([[MAPS[0], MAPS[1, :9]], [MAPS[2]]]), "no table of numbers"),
        (small_config(output=MAPS), "should be a path"),
    ],
)
def test_arrays_that_are_refused(config, phrase):
    with pytest.raises(xpure.InputError, match=phrase):
        analyse(config)


@pytest.mark.parametrize(
    "keys", [{"noise": {"covariance": np.outer([1, 0, 0, 1, 0, 1], MASK)}}, {"simulations": [MAPS]}]
)
def test_a_bare_array_beside_a_map_in_another_unit_gets_a_warning(keys):
    with pytest.warns(UserWarning, match="taken to be in uK"):
        analyse(one_map(MAPS * u.mK, **keys))
    assert not any("uK" in text for text in analyse(one_map(MAPS * u.uK, **keys)).warnings)


def test_run_sends_arrays_to_analyse(tmp_path):
    with pytest.raises(xpure.InputError, match=r"maps\.A\.file.*xpure\.analyse"):
        xpure.run(one_map(), output=tmp_path / "out")


def test_warnings_name_the_caller_and_progress_prints_the_log(capfd):
    config = small_config(windows={"pure": {"kind": "analytic", "length_arcmin": 300}})
    with pytest.warns(UserWarning, match="under two pixels") as caught:
        results = xpure.analyse(config, threads=1, progress=True)
    assert {os.fspath(w.filename) for w in caught} == {__file__}
    assert results.warnings == tuple(str(w.message) for w in caught)
    printed = capfd.readouterr()
    assert "Coupling" in printed.out and not printed.err
    with warnings.catch_warnings(), pytest.raises(UserWarning):
        warnings.simplefilter("error")
        analyse(config)
