"""The YAML, its limits, and settings that cannot work."""

import subprocess
import sys

import numpy as np
import pytest
import yaml
from hypothesis import given
from hypothesis import strategies as st
from running import (
    cap_mask,
    cli,
    read,
    refusal,
    run,
    small_config,
    stack,
    write_config,
    write_table,
)

from xpure import InputError
from xpure.config.load import config_text, load_config
from xpure.config.schema import Config
from xpure.parallel import resources

TEXT = """\
# café
nside: 016
bins: {edges: [4, 12, 2e1]}
maps:
  090: &first
    file: "données/a b.fits"
    noise: {uK_arcmin: 1e-3}
  no:
    <<: *first
theory: {name: wmap7, r: 5d-2}
"""


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
@pytest.mark.parametrize("newline", ["\n", "\r\n"])
def test_yaml_as_people_save_it(tmp_path, encoding, newline):
    (tmp_path / "my run.yaml").write_bytes(TEXT.replace("\n", newline).encode(encoding))
    config = load_config(tmp_path / "my run.yaml", ["maps.no.beam.fwhm_arcmin=8"])
    assert (config.nside, config.bins.edges, config.theory.r) == (16, (4, 12, 20), 0.05)
    assert list(config.maps) == ["090", "no"]
    assert config.maps["no"].file == tmp_path / "données" / "a b.fits"
    assert (config.maps["no"].noise.uK_arcmin.P, config.maps["no"].beam.fwhm_arcmin) == (1e-3, 8)
    assert config.maps["090"].beam is None
    assert list(load_config(tmp_path / "my run.yaml", ["maps.no=null"]).maps) == ["090"]
    assert config.output.parts[-2:] == ("runs", "my run")
    (tmp_path / "again.yaml").write_text(config_text(config), encoding="utf-8")
    assert load_config(tmp_path / "again.yaml") == config


ALIAS_BOMB = "a0: &a0 [x, x]\n" + "".join(
    f"a{i + 1}: &a{i + 1} [{f'*a{i}, ' * 9}]\n" for i in range(9)
)
BAD_TEXTS = {
    "duplicate key `nside`": TEXT + "nside: 8",
    "Did you mean `uK_arcmin`": TEXT.replace("uK_arcmin", "uk_arcmn"),
    "Did you mean `analytic`": TEXT + "windows: {pure: {kind: analitic}}",
    "`windows.pure.length_arcmin` is missing": TEXT + "windows: {pure: {kind: analytic}}",
    "Indent with spaces": TEXT + "mask:\n\tfile: m.fits",
    "less than or equal to 8192": TEXT.replace("016", "16384"),
    "`simulations.count`": TEXT + "simulations: {count: 1000000000}",
    "the limit is 64": "bins: {width: 9}\nmaps: {" + ", ".join(f"m{i}: " for i in range(65)) + "}",
    "nests deeper": "a: " + "[" * 5000,
    "expands to more than": ALIAS_BOMB,
    "over the limit": TEXT + "#" * (1 << 20),
    "cannot be a name": TEXT.replace("no:", '"../$x^":'),
    "more than case": TEXT.replace("090", "NO"),
    "finite number": TEXT.replace("1e-3", "nan"),
    "exclude each other": TEXT + "mask: {file: m.fits, cap: {radius_deg: 5}}",
    "holds no keys": "",
}


@pytest.mark.parametrize("phrase", BAD_TEXTS)
def test_bad_yaml(tmp_path, phrase):
    (tmp_path / "bad.yaml").write_text(BAD_TEXTS[phrase], encoding="utf-8")
    with pytest.raises(InputError) as caught:
        load_config(tmp_path / "bad.yaml")
    assert phrase in str(caught.value) and "\n" not in str(caught.value)


WORDS = st.sampled_from([*Config.model_fields, "file", "kind", "analytic", "A", "count", "edges"])
VALUES = st.recursive(
    st.none() | st.booleans() | st.integers() | st.floats() | st.text(max_size=5) | WORDS,
    lambda inner: st.lists(inner, max_size=3) | st.dictionaries(WORDS, inner, max_size=3),
    max_leaves=6,
)


@given(changes=st.dictionaries(WORDS, VALUES, max_size=2))
def test_any_config_loads_and_round_trips_or_is_refused(tmp_path, changes):
    (tmp_path / "any.yaml").write_text(yaml.safe_dump(small_config() | changes))
    try:
        config = load_config(tmp_path / "any.yaml")
    except InputError as error:
        assert "any.yaml" in str(error)
    else:
        assert load_config(yaml.safe_load(config_text(config))) == config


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


def test_dry_run_prints_the_plan_and_writes_nothing(tmp_path):
    done = cli("run", write_config(tmp_path, small_config()), "--dry-run", "--threads", 2)
    assert "GB a rank" in done.stdout and "1 pair(s)" in done.stdout
    assert [path.name for path in tmp_path.iterdir()] == ["run.yaml"]


def test_a_job_that_cannot_fit_is_refused_with_the_estimate(tmp_path, monkeypatch):
    monkeypatch.setenv("SLURM_MEM_PER_NODE", "400")
    config = small_config(
        nside=512, windows=None, maps={"A": {"noise": {"uK_arcmin": 3}}}, bins={"width": 40}
    )
    refusal(tmp_path, config, "needs about", "Slurm allocation is 0.42 GB", "bands_per_set")
    refusal(tmp_path, config | {"nside": 8192, "mask": None}, "needs about")


@pytest.mark.parametrize(
    ("membership", "files"),
    [
        (
            "0::/job/step",
            {
                "job/memory.max": "5000",
                "job/step/memory.max": "max",
                "job/cpu.max": "150 100",
                "cpu.max": "max 100",
            },
        ),
        (
            "4:memory:/job\n1:cpu,cpuacct:/",
            {
                "memory/job/memory.limit_in_bytes": "5000",
                "cpu/cpu.cfs_quota_us": "150",
                "cpu/cpu.cfs_period_us": "100",
            },
        ),
    ],
)
def test_cgroup_limits(tmp_path, membership, files):
    for name, text in (files | {"self": membership}).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text + "\n")
    assert resources.cgroup_memory(tmp_path, tmp_path / "self") == 5000
    assert resources.cgroup_cores(tmp_path, tmp_path / "self") == 1.5


def python(code):
    return subprocess.run(
        [sys.executable, "-c", code], capture_output=True, text=True, check=True
    ).stdout


def test_threads_asked_for_override_omp_num_threads():
    code = """
import ducc0, threadpoolctl
from xpure.parallel.resources import thread_limit
with thread_limit(2):
    blas = [pool["num_threads"] for pool in threadpoolctl.threadpool_info()]
    print({ducc0.misc.thread_pool_size(), *blas})
"""
    assert python(code) == "{2}\n"


def test_default_threads_stay_within_the_cores(tmp_path):
    done = cli(
        "run",
        write_config(tmp_path, small_config()),
        "--dry-run",
        ranks=2,
        env={"OMP_NUM_THREADS": "64", "SLURM_CPUS_ON_NODE": "2"},
    )
    assert "2 rank(s) with 1 thread(s)" in done.stdout


def test_a_run_opens_no_connection(tmp_path):
    config = write_config(tmp_path, small_config(simulations={"count": 3}, plots=True))
    code = f"""
import sys
events = []
network = ("socket.conn", "socket.geta", "urllib")
sys.addaudithook(lambda event, _: event.startswith(network) and events.append(event))
import xpure
xpure.run({str(config)!r})
print(events)
"""
    assert python(code).endswith("[]\n")


def test_help_imports_nothing_heavy():
    assert python("import sys, xpure.cli; print('numpy' in sys.modules)") == "False\n"
