"""`xpure infer` and `xpure.infer`, against whole runs with the same keys."""

import pickle
import shlex
import shutil

import numpy as np
import pytest
from comparing import assert_results_hold_the_files, assert_same_results
from running import cli, contents, correlated_maps, small_config, write_config, write_stokes

import xpure

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

CHANGES = {
    "fit": {"parameters": ["r", "dust"], "lmin": 12},
    "null_tests": {"lmax": 19},
    "rotation": {"lmin": 12},
    "covariance": {"use": "monte_carlo"},
    "sacc": ["plain", "bbpower", "mflike"],
}


def survey(folder, **changes):
    """Two frequencies of two observed splits, with a beam and a bandpass in files."""
    inputs = folder / "inputs"
    inputs.mkdir(parents=True, exist_ok=True)
    for seed, name in enumerate(("low1", "low2", "high1", "high2"), 1):
        write_stokes(inputs / f"{name}.fits", correlated_maps(16) + correlated_maps(16, seed))
    np.savetxt(inputs / "beam.txt", np.c_[np.arange(48), np.exp(-(np.arange(48) ** 2) / 3000)])
    np.savetxt(inputs / "band.txt", np.c_[np.arange(200, 250), np.linspace(1, 2, 50)])
    shared = {"splits": 2, "noise": {"uK_arcmin": 600}}
    maps = {
        "low": shared | {"file": "inputs/low{split}.fits", "frequency_ghz": 93},
        "high": shared | {"file": "inputs/high{split}.fits", "bandpass": "inputs/band.txt"},
    }
    maps["low"]["beam"] = "inputs/beam.txt"
    config = small_config(
        maps=maps,
        pairs="coadds",
        theory={"name": "wmap7", "r": 0.1, "rotation_deg": 2},
        foregrounds={"dust": {"BB": {"amplitude": 28, "alpha": -0.2}}},
        simulations={"count": 30},
        covariance={"probes": 1},
        fit={"parameters": ["A_lens"]},
    )
    return write_config(folder, config | changes)


@pytest.fixture(scope="module")
def runs(tmp_path_factory):
    """The folders of a run, and of one with the CHANGES. Their inputs and caches are gone."""
    folders = []
    for changes in ({}, CHANGES | {"covariance": {"probes": 1, "use": "monte_carlo"}}):
        folder = tmp_path_factory.mktemp("run")
        folders.append(xpure.run(survey(folder, **changes), threads=1))
        shutil.rmtree(folder / "inputs")
        shutil.rmtree(folder / "xpure-cache")
    return folders


@pytest.fixture
def first(runs, tmp_path):
    return shutil.copytree(runs[0], tmp_path / "first")


def changes_file(folder):
    return write_config(folder, CHANGES | {"output": None}, "changes.yaml")


def test_the_folder_alone_gives_what_a_whole_run_does(runs, first, tmp_path):
    windows = (first / "hybrid/bandpower_windows.fits").stat()
    cli("infer", first, "--config", changes_file(tmp_path))
    assert_same_results(first, runs[1])
    assert xpure.load(first).warnings == xpure.load(runs[1]).warnings
    assert (first / "hybrid/bandpower_windows.fits").stat().st_mtime_ns == windows.st_mtime_ns

    back = "fit={parameters: A_lens}", "null_tests=", "rotation=", "covariance.use=", "sacc=false"
    cli("infer", first, *(f"--set={assignment}" for assignment in back), ranks=2)
    assert_same_results(first, runs[0])
    assert xpure.load(first).warnings == xpure.load(runs[0]).warnings


@pytest.mark.long
def test_another_output_is_whole_and_leaves_the_source_alone(runs, first, tmp_path):
    before, refit = contents(first), tmp_path / "refit"
    for _ in range(2):  # it may write there again
        cli("infer", first, "--config", changes_file(tmp_path), "--output", refit)
    assert contents(first) == before
    assert_same_results(refit, runs[1])
    cli("infer", refit, "--set", "fit=", "--set", "plots=true")
    assert not (refit / "hybrid/fit.fits").exists() and (refit / "report.html").exists()


def test_another_runs_folder_is_not_replaced(first, tmp_path):
    other = xpure.run(write_config(tmp_path / "other", small_config()))
    before = contents(other)
    assert "--overwrite" in cli("infer", first, "--output", other, status=2).stderr
    assert contents(other) == before
    cli("infer", first, "--output", other, "--overwrite")
    assert_same_results(other, first)


def test_in_memory_it_returns_new_results(runs):
    results = xpure.load(runs[0])
    inferred = pickle.loads(pickle.dumps(xpure.infer(results, CHANGES)))
    assert_results_hold_the_files(inferred, runs[1], 1e-10)
    assert_results_hold_the_files(results, runs[0])
    assert list(xpure.infer(inferred, {"fit": {"lmin": None}}).fit("hybrid")["PARAMETER"]) == [
        "r",
        "dust",
    ]


def test_results_of_arrays_take_their_whole_config_again():
    maps = {"A": {"file": correlated_maps(16), "noise": {"uK_per_hit": 3}}}
    config = small_config(maps=maps, simulations={"count": 20})
    changed = config | {"fit": {"parameters": ["r"]}}
    results = xpure.analyse(config, threads=1)
    ours, whole = xpure.infer(results, changed), xpure.analyse(changed, threads=1)
    assert ours.fit("hybrid").as_array().tolist() == whole.fit("hybrid").as_array().tolist()
    assert ours.config == whole.config
    with pytest.raises(xpure.InputError, match=r"`theory.r` would change.*xpure.analyse"):
        xpure.infer(results, {"theory": {"r": 0}})
    with pytest.raises(xpure.InputError, match="Nest it"):
        xpure.infer(results, {"fit.lmin": 10})


@pytest.mark.long
def test_the_whole_config_will_do_on_another_machine(runs, first, tmp_path):
    config = survey(tmp_path / "laptop", **CHANGES | {"covariance": {"use": "monte_carlo"}})
    assert "lie elsewhere" in cli("infer", first, "--config", config).stderr
    assert_same_results(first, runs[1])
    assert xpure.load(first).warnings == xpure.load(runs[1]).warnings
    config.write_text(config.read_text().replace("band.txt", "other.txt"))
    assert "bandpass` would change" in cli("infer", first, "--config", config, status=2).stderr


@pytest.mark.parametrize(
    "assignment",
    ["theory.r=0", "simulations.count=31", "covariance.probes=2", "bins.width=9", "pairs=all"],
)
def test_a_key_that_needs_a_run_is_refused(first, assignment):
    before = contents(first)
    message = cli("infer", first, "--set", assignment, status=2).stderr
    assert f"`{assignment.partition('=')[0]}` would change the band powers" in message
    assert f"xpure run {first}/config.yaml --set" in message
    assert contents(first) == before


def test_the_command_in_a_refusal_applies_the_key(tmp_path):
    out = xpure.run(write_config(tmp_path, small_config()))
    message = cli("infer", out, "--set", "bins.edges=[4, 16, 28]", status=2).stderr
    words = shlex.split(message.partition("Apply it with: xpure ")[2])
    cli(*words[:-1], tmp_path / "new")
    assert list(xpure.load(tmp_path / "new").summary("hybrid", "A")["ELL_MIN"]) == [4, 16]


def test_bad_keys_and_configs_get_one_message_and_lose_nothing(first):
    before = contents(first)
    for assignment, phrase in (
        ("fitt=1", "Did you mean `fit`"),
        ("fit.parameters=[synchrotron]", "Add `foregrounds.synchrotron`"),
        ("null_tests.lmin=99", "Widen the range"),
        ("fit.formalism=pure", "Add it to `formalisms`"),
        ("bins.widht=9", "Did you mean `width`"),
        ("output=elsewhere", "Use --output"),
    ):
        assert phrase in cli("infer", first, "--set", assignment, status=2).stderr
    assert contents(first) == before
    config = first / "config.yaml"
    text = config.read_text()
    for edit in (("r: 0.1", "r: 0.2"), ("count: 30", "count: 300"), ("probes: 1", "probes: 4")):
        config.write_text(text.replace(*edit))
        assert "was edited" in cli("infer", first, status=2).stderr
    config.unlink()
    assert "lost its config.yaml" in cli("infer", first, status=2).stderr
    assert "holds no results" in cli("infer", first / "hybrid", status=2).stderr


def test_a_run_on_its_own_folder_takes_the_same_keys(runs, tmp_path):
    out = xpure.run(survey(tmp_path), threads=1)
    run_id = xpure.load(out).cards["RUN_ID"]
    config = survey(tmp_path, **CHANGES | {"covariance": {"probes": 1, "use": "monte_carlo"}})
    assert "realisations: 0 computed" in cli("run", config).stdout
    assert_same_results(out, runs[1])
    assert xpure.load(out).cards["RUN_ID"] == run_id
    cli("infer", out, "--config", config)  # the whole config, in its short form
    assert_same_results(out, runs[1])
