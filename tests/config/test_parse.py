"""The YAML and its limits."""

import re
from pathlib import Path

import pytest
import yaml
from hypothesis import given
from hypothesis import strategies as st
from running import (
    small_config,
)

from xpure import InputError
from xpure.config.schema import Config
from xpure.inputs.settings import config_text, load_config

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


def test_a_bare_word_is_a_file_or_a_built_in_theory():
    config = load_config(small_config(theory="planck2018", maps={"A": "a.fits"}))
    assert (config.theory.name, config.maps["A"].file.name) == ("planck2018", "a.fits")
    assert load_config(small_config(theory="cl.txt")).theory.file.name == "cl.txt"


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
    "the limit is 256": "bins: {width: 9}\nmaps: {"
    + ", ".join(f"m{i}: " for i in range(257))
    + "}",
    "nests deeper": "a: " + "[" * 5000,
    "expands to more than": ALIAS_BOMB,
    "no key takes": "bins: {edges: [" + "12, " * 100_000 + "]}",
    "more than 200000 values": "a: [" + f"[{'1,' * 10_000}]," * 21 + "]",
    "line 2: not valid YAML": "#" * 30_000 + "\na: b: c",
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


def test_a_long_config_reads_as_a_short_one(tmp_path):
    (tmp_path / "a.yaml").write_text(TEXT, encoding="utf-8")
    short = load_config(tmp_path / "a.yaml")
    (tmp_path / "a.yaml").write_text(TEXT + "#" * 30_000, encoding="utf-8")
    assert load_config(tmp_path / "a.yaml") == short


@pytest.mark.parametrize("value", [Path, [Path("a")], {"file": [Path("a")]}, {"file": 3}])
def test_no_message_shows_python_types(value):
    for key in Config.model_fields.keys() - {"maps"}:
        with pytest.raises(InputError) as caught:
            load_config(small_config(**{key: value}))
        assert not re.search(r"<class|pathlib|Path\(", str(caught.value))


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
