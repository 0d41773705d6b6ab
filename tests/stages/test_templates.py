"""Band powers and amplitudes under templates and `remove`."""

import healpy as hp
import numpy as np
import pytest
from comparing import assert_same_spectra, assert_same_windows
from running import (
    FORMALISMS,
    SIX,
    correlated_maps,
    run,
    small_config,
    stack,
    write_stokes,
    write_table,
)

import xpure
from xpure.stages.pseudo import filter_probes

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

SKY, DUST, GROUND = (correlated_maps(16, seed) for seed in range(3))


def analysed(maps, config=None, **keys):
    settings = {"file": maps, "noise": {"uK_arcmin": 30}, "templates": [DUST, GROUND]} | keys
    changes = {"maps": {"A": settings}, "formalisms": FORMALISMS} | (config or {})
    return xpure.analyse(small_config(**changes), threads=1)


def spectra(results):
    return np.array([stack(results.spectra(f, "A"), "", SIX) for f in results.formalisms])


@pytest.fixture(scope="module")
def clean():
    return analysed(SKY)


def test_a_thousand_times_a_template_changes_only_its_amplitude(clean):
    dirty = analysed(SKY + 1000 * DUST * [[1], [-2], [-2]])
    assert_same_spectra(spectra(dirty), spectra(clean), 1e-9)
    before, after = (results.templates("A") for results in (clean, dirty))
    assert list(after["FIELD"]) == list("TTPP")
    rise = after["AMPLITUDE"] - before["AMPLITUDE"]
    np.testing.assert_allclose(rise, [1000, 0, -2000, 0], atol=1e-8)


def test_duplicates_empty_templates_and_units_are_harmless(clean):
    results = analysed(SKY, templates=[DUST, 1e-9 * GROUND, DUST, 0 * DUST, DUST - GROUND])
    assert_same_spectra(spectra(results), spectra(clean), 1e-9)
    assert_same_windows(*(r.windows("pure", "A") for r in (results, clean)), 1e-9)


def test_files_of_any_form_equal_arrays(clean, tmp_path):
    write_stokes(tmp_path / "dust.fits", DUST * [[1], [1], [-1]], None, POLCCONV="IAU")
    nested = hp.reorder(GROUND, r2n=True)
    write_table(tmp_path / "ground_1.fits", {"TEMPERATURE": nested[0]}, "K", ORDERING="NESTED")
    write_table(tmp_path / "ground_2.fits", dict(zip("QU", nested[1:])), ORDERING="NESTED")
    templates = [tmp_path / "dust.fits", {"file": tmp_path / "ground_*.fits"}]
    settings = {"file": write_stokes(tmp_path / "sky.fits", SKY), "noise": {"uK_arcmin": 30}}
    config = small_config(maps={"A": settings | {"templates": templates}}, formalisms=FORMALISMS)
    results = xpure.load(run(tmp_path, config))
    assert_same_spectra(spectra(results), spectra(clean), 1e-9)
    found, expected = (own.templates("A") for own in (results, clean))
    assert list(found["TEMPLATE"]) == ["dust.fits", "ground_1.fits", "dust.fits", "ground_2.fits"]
    np.testing.assert_allclose(found["AMPLITUDE"] * [1, 1e6, 1, 1], expected["AMPLITUDE"])


def test_a_removed_dipole_is_reported_and_leaves_no_bias():
    x, _, z = hp.pix2vec(16, np.arange(3072))
    keys = {"mask": {"cap": {"radius_deg": 30}}, "bins": {"edges": [2, 10, 18, 26]}}
    keys |= {"formalisms": ["standard"], "simulations": {"count": 400}, "windows": None}
    results = analysed(500 + 3000 * x - 700 * z, keys, templates=None, remove="dipole")
    np.testing.assert_allclose(results.templates("A")["AMPLITUDE"], [500, 3000, 0, -700], atol=1e-6)
    assert results.transfer("standard", "A")["TT"][0] < 0.8
    summary = results.summary("standard", "A")
    assert np.abs((summary["TT_MEAN"] - summary["TT_EXPECTED"]) / summary["TT_STD"]).max() < 0.2


def test_many_templates_are_probed_to_the_precision(monkeypatch):
    templates = np.random.default_rng(0).normal(size=(30, 3, 3072))
    keys = {"formalisms": ["hybrid"], "simulations": {"count": 100}}
    exact = analysed(SKY, keys, templates=templates)
    monkeypatch.setattr(filter_probes, "SMALL_WORK", 0)
    probed = analysed(SKY, keys, templates=templates)
    methods = [results.transfer("hybrid", "A").meta["METHOD"] for results in (exact, probed)]
    assert methods[0] == "exact" and methods[1].startswith("probes")
    misses = []
    for summary in (results.summary("hybrid", "A") for results in (exact, probed)):
        mean, expected, sigma = (stack(summary, s, SIX) for s in ("_MEAN", "_EXPECTED", "_STD"))
        misses.append((mean - expected) / sigma)
    assert np.abs(misses[0] - misses[1]).max() < 3 * 0.1


@pytest.mark.parametrize(("formalism", "tag"), [("standard", "np"), ("hybrid", "yp")])
def test_deprojection_agrees_with_namaster_as_well_as_plain_maps_do(data, formalism, tag):
    """NaMaster's files are decoupled with no regard to templates, and lack known constants."""
    folder = data / "namaster"
    maps, template = (hp.read_map(folder / f"{n}.fits", None, dtype=float) for n in ("mps", "tmp"))
    window = {"kind": "files", "spin0": hp.read_map(folder / "msk.fits", dtype=float)}
    config = {
        "formalisms": [formalism],
        "pixel_window": False,
        "bins": {"edges": list(range(2, 179, 16)), "weighting": "Cl", "guard": False},
        "windows": {"standard": window, "pure": window},
        "coupling": {"write_unbinned": True},
    }
    plain = xpure.analyse(config | {"maps": {"A": {"file": maps}}})
    cleaned = xpure.analyse(config | {"maps": {"A": {"file": maps, "templates": [template]}}})

    def binned(values):
        return values[..., 2:178].reshape(*values.shape[:-1], 11, 16).mean(axis=-1)

    def block(pseudo, true):
        return 16 * binned(binned(plain.coupling(formalism, "A", pseudo=pseudo, true=true)).T).T

    def theirs(name):
        tt, te, ee = (np.loadtxt(folder / f"bm_{name}{s}.txt").T[1:] for s in ("00", "02", "22"))
        return np.array([tt[0], ee[0], ee[3], te[0], te[1], ee[1]])

    groups = ["TT"], ["EE", "BB", "EB"], ["TE", "TB"]
    coupling = np.block(
        [
            [
                block(a, b) if any({a, b} <= set(g) for g in groups) else np.zeros((11, 11))
                for b in SIX
            ]
            for a in SIX
        ]
    )
    constants = np.array([1.1200825e-8, 8.7814464e-10, 8.7814464e-10, 0, 0, 0])[:, None]
    ours, expected = [], []
    for name, results in (("nc", plain), ("yc", cleaned)):
        pseudo = binned(stack(results.pseudo_spectra(formalism, "A"), "", SIX)) - constants
        if results is cleaned:
            pseudo -= binned(theirs(f"yc_{tag}_cb"))
        ours.append(np.linalg.solve(coupling, pseudo.ravel()).reshape(6, 11))
        expected.append(theirs(f"{name}_{tag}_c"))
    without, with_template = np.linalg.norm(np.subtract(ours, expected), axis=2)
    assert np.all(with_template < 1.05 * without)
    # NaMaster iterates, and purifies in another way, which moves high bands and pure B alike.
    change, their_change = (after - before for before, after in (ours, expected))
    same = [n for n, name in enumerate(SIX) if formalism == "standard" or "B" not in name]
    miss = np.linalg.norm(change - their_change, axis=1) / np.linalg.norm(their_change, axis=1)
    assert miss[same].max() < 0.05
