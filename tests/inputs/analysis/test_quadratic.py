"""The resolution that the quadratic estimator takes, and the configs that it refuses."""

import pytest
from running import cli, correlated_maps, quadratic_config, refusal, write_config, write_stokes

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


def test_a_converted_map_is_refused(tmp_path):
    config = quadratic_config(convert={"nside": True})
    config["maps"]["A"]["file"] = write_stokes(tmp_path / "fine.fits", correlated_maps(32))
    refusal(tmp_path, config, "`maps.A` is converted", "`quadratic.nside`")


@pytest.mark.parametrize(
    ("changes", "said"),
    [
        ({}, "3 bands up to l = 27, from 2316 values a map: its own pixels"),
        ({"nside": 128}, "compressed to Nside 16"),
        ({"nside": 128, "bins": {"width": 30}, "lmax": 160}, "2 bands up to l = 61"),
    ],
)
def test_the_resolution_follows_the_bands(tmp_path, changes, said):
    log = cli("run", write_config(tmp_path, quadratic_config(**changes)), "--dry-run")
    assert said in log.stdout
    assert ("nothing estimates" in log.stdout + log.stderr) == ("bins" in changes)


@pytest.mark.parametrize(
    ("changes", "phrases"),
    [
        ({"theory": None}, ["`theory`"]),
        ({"quadratic": {"lmax": 6}}, ["`quadratic.lmax`", "ends at 11"]),
        ({"quadratic": {"nside": 4, "lmax": 27}}, ["`quadratic.nside`", "up to 11"]),
        ({"nside": 256, "quadratic": {"nside": 256}}, ["GB on a node", "would fit"]),
        (
            {"fit": {"parameters": ["r"], "formalism": "combined"}},
            ["`fit.formalism`", "stop below"],
        ),
    ],
)
def test_refusals(tmp_path, changes, phrases):
    refusal(tmp_path, quadratic_config(**changes), *phrases)


def test_a_filter_without_an_operator_is_refused(tmp_path):
    config = quadratic_config()
    config["maps"]["A"]["filter"] = {"transfer": tmp_path / "transfer.npz"}
    refusal(tmp_path, config, "`maps.A.filter`", "`matrix`")
