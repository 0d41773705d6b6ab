"""Filters that are known only by maps before and after them, or by SOOPERCOOL's file."""

import healpy as hp
import numpy as np
import pytest
from comparing import assert_same_spectra
from filtered_skies import bias_in_sigma, ring_scan
from running import (
    SIX,
    cli,
    correlated_maps,
    observed,
    refusal,
    run,
    small_config,
    stack,
    write_config,
    write_stokes,
)

import xpure

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

SETS = 50
SOOPERCOOL = ("TT", "TE", "TB", "ET", "BT", "EE", "EB", "BE", "BB")
SKY, OTHER = correlated_maps(16), correlated_maps(16, 1)


@pytest.fixture(scope="module")
def scan():
    return ring_scan(16, 50, [4, 11, 18, 25])


@pytest.fixture(scope="module")
def trials(scan, tmp_path_factory):
    """A folder with the command's maps in `in`, and the filtered ones in `out`."""
    folder = tmp_path_factory.mktemp("trials")
    config = write_config(folder, scan.config)
    cli("filter-inputs", config, "--output", folder / "in", "--count", SETS, ranks=2)
    (folder / "out").mkdir()
    for path in (folder / "in").glob("*.fits"):
        write_stokes(folder / "out" / path.name, scan.apply(hp.read_map(path, None)))
    return folder


def by_maps(folder, inputs="in/*.fits", outputs="out/*.fits"):
    return {"simulations": {"input": folder / inputs, "output": folder / outputs}}


def test_the_inputs_are_pure_and_are_not_overwritten(trials):
    for row, field in enumerate("TEB"):
        maps = hp.read_map(trials / f"in/pure{field}_0003.fits", None, dtype=float)
        power = hp.anafast(maps, lmax=24)[:3].sum(axis=1)
        assert np.delete(power, row).max() < 1e-4 * power[row]
    done = cli("filter-inputs", trials / "run.yaml", "--output", trials / "in", status=2)
    assert "--overwrite" in done.stderr


def test_simulations_correct_the_filter_and_state_their_error(scan, trials):
    skies, truth = scan.skies(300)
    own = by_maps(trials, outputs="out/{pure_type}_{id_sim:04d}.fits")
    results = xpure.analyse(scan.with_keys(filter=own, simulations=skies))
    method = results.transfer("hybrid", "A").meta["METHOD"]
    assert method == "50 simulations, mixing 2 band(s) on each side"
    ignored = xpure.analyse(scan.with_keys(simulations=skies))
    bias, before = (np.abs(bias_in_sigma(r, truth)).max() for r in (results, ignored))
    assert bias < 1 < 3 < before  # the shape of the sky within a band stays unknown


@pytest.mark.long
def test_the_error_of_simulations_is_their_scatter_and_is_warned_of(scan, trials):
    skies, truth = scan.skies(40)
    theory, results = {"file": truth.T, "columns": SIX, "quantity": "Cl"}, []
    scan = scan._replace(config=scan.config | {"theory": theory})  # the error is for this sky
    with pytest.warns(UserWarning, match="only roughly right for noise"):
        for n in range(SETS // 10):
            own = by_maps(trials, f"in/*_00{n}?.fits", f"out/*_00{n}?.fits")
            results.append(xpure.analyse(scan.with_keys(filter=own, simulations=skies)))
    means, errors = (
        np.array([stack(r.summary("hybrid", "A"), suffix, SIX[:3]) for r in results])
        for suffix in ("_MEAN", "_RESPONSE")
    )
    # Nine ratios, of four degrees of freedom each.
    assert 0.5 < np.median(means.std(axis=0, ddof=1) / np.sqrt(np.mean(errors**2, axis=0))) < 2
    faint = scan.with_keys(filter=own, simulations=1e-3 * skies)
    with pytest.warns(UserWarning, match="the effect of the filters is poorly known"):
        xpure.analyse(faint)


def test_a_known_gain_is_recovered_from_two_sets(trials):
    inputs = [
        [hp.read_map(trials / f"in/pure{x}_000{n}.fits", None) for x in "TEB"] for n in (0, 1)
    ]
    gain = np.array([0.9, 0.5, 0.5])[:, None]
    own = {"simulations": {"input": np.array(inputs), "output": gain * inputs}}
    maps = {"A": {"file": gain * SKY, "filter": own}, "B": {"file": OTHER}}
    results = xpure.analyse(small_config(maps=maps))
    expected = xpure.analyse(small_config(maps=maps | {"A": {"file": SKY}}))
    for pair in results.pairs:
        names = results.spectrum_names(*pair)
        found = (stack(r.spectra("hybrid", *pair), "", names) for r in (results, expected))
        assert_same_spectra(*found, 1e-5)  # the maps are in single precision
    assert results.transfer("hybrid", "A").meta["METHOD"] == "2 simulations, band by band"
    np.testing.assert_allclose(results.transfer("hybrid", "A", "B")["BB"], 0.5, 1e-5)


def write_transfer(path, first, second, bands=3):
    """Of two maps, in each of which T, E and B go through a matrix."""
    order = [3 * "TEB".index(x) + "TEB".index(y) for x, y in SOOPERCOOL]
    matrix = np.kron(first, second)[np.ix_(order, order)]
    np.savez(path, full_tf=np.repeat(matrix[..., None], bands, axis=2))
    return path


def test_a_transfer_file_undoes_a_gain_and_a_turn(tmp_path):
    """In the standard formalism, a turn of Q and U turns the pseudo-multipoles alike."""
    c, s = 0.8 * np.cos(0.6), 0.8 * np.sin(0.6)
    turn, same = np.array([[0.7, 0, 0], [0, c, -s], [0, s, c]]), np.eye(3)
    files = {n: write_stokes(tmp_path / f"{n}.fits", m) for n, m in (("A", SKY), ("B", OTHER))}
    plain = small_config(formalisms=["standard"], maps={n: {"file": f} for n, f in files.items()})
    own = {"transfer": write_transfer(tmp_path / "aa.npz", turn, turn)}
    keys = {"file": write_stokes(tmp_path / "turned.fits", turn @ SKY), "filter": own}
    config = plain | {"maps": plain["maps"] | {"A": keys}}
    refusal(tmp_path, config, "maps.A.filter.cross")
    own["cross"] = {"B": write_transfer(tmp_path / "ab.npz", turn, same)}
    expected = run(tmp_path, plain)
    for order in ("AB", "BA"):
        out = run(tmp_path, config | {"maps": {n: config["maps"][n] for n in order}})
        assert_same_spectra(*(observed(o, "A_x_A", "standard") for o in (out, expected)))
        found = observed(out, "_x_".join(order), "standard")
        swapped = found if order == "AB" else found[[0, 1, 2, 6, 7, 8, 3, 4, 5]]
        assert_same_spectra(swapped, observed(expected, "A_x_B", "standard"))
    assert "approximation: transfer file, band by band" in (out / "run.log").read_text()


def test_a_transfer_for_other_bands_is_refused(tmp_path):
    def config(**keys):
        return small_config(maps={"A": {"filter": {"transfer": path} | keys}})

    path = write_transfer(tmp_path / "tf.npz", np.eye(3), np.eye(3), bands=5)
    refusal(tmp_path, config(), "tf.npz", "is for 5 bands", "`bins` has 3")
    np.savetxt(tmp_path / "other.txt", [2, 4, 10, 20, 28, 40])
    refusal(tmp_path, config(bins=tmp_path / "other.txt"), "is for other bands")
    np.savetxt(tmp_path / "wider.txt", [2, 4, 12, 20, 28, 40])
    assert xpure.load(run(tmp_path, config(bins=tmp_path / "wider.txt"))).pairs
    np.savez(path, full_tf=np.array([{}], object))
    refusal(tmp_path, config(), "tf.npz", "objects")
    write_transfer(path, np.eye(3), np.eye(3))
    refusal(tmp_path, config() | {"simulations": {"count": 5}}, "needs to filter maps here")


def test_unmatched_simulations_are_refused(scan, trials, tmp_path):
    def refused(inputs, outputs, *phrases):
        refusal(tmp_path, scan.with_keys(filter=by_maps(trials, inputs, outputs)), *phrases)

    refused("in/*.fits", "out/*_000*.fits", "do not match", "pureB_0010.fits")
    refused("in/*.fits", "out/pureE_*.fits", "do not match", "3 input(s) and 1 output(s)")
    refused("in/*_0000.fits", "out/*_0000.fits", "1 set(s)", "xpure filter-inputs")
    refused("in/*.fits", "nowhere/*.fits", "no file matches")
