"""Weights and covariances in every layout give the noise that NumPy's inverse says they are."""

import numpy as np
import pytest
from astropy.io import fits
from running import analysed, correlated_maps, small_config, warned, write_table

import xpure

SIZE = 12 * 16**2
ROOT = np.random.default_rng(2).uniform(0, 0.5, (SIZE, 3, 3)) + np.diag([1, 2, 3])
WEIGHTS = ROOT @ ROOT.swapaxes(1, 2)
MAPS = correlated_maps(16)


def elements(matrix, names):
    return {name: matrix[:, "IQU".index(name[0]), "IQU".index(name[1])] for name in names.split()}


def results_of(noise, maps=MAPS[1:]):
    return analysed(small_config(maps={"A": {"file": maps, "noise": noise}}, theory=None))


def bias(noise, maps=MAPS[1:]):
    table = results_of(noise, maps).noise_bias("hybrid", "A")
    return np.array([table[name] for name in ("EE", "BB", "EB")])


def bias_of(covariance):
    return bias({"covariance": list(elements(covariance, "II IQ IU QQ QU UU").values())})


def assert_same(actual, expected):
    np.testing.assert_allclose(actual, expected, atol=1e-10 * np.abs(expected).max())


def only(names):
    """The weights, without the correlations that are not named."""
    kept = np.eye(3)
    for a, b in (map("IQU".index, name) for name in names.split()):
        kept[a, b] = kept[b, a] = 1
    return WEIGHTS * kept


@pytest.mark.parametrize(
    "names", ["QQ UU", "UU QQ", "QQ QU UU", "QU UU QQ", "II QQ UU QU", "II QQ UU IQ IU QU"]
)
@pytest.mark.parametrize("title", ["{}", "W_{}"])
def test_weights_go_by_their_titles(tmp_path, names, title):
    columns = {title.format(name): values for name, values in elements(WEIGHTS, names).items()}
    right = bias_of(np.linalg.inv(only(names)))
    path = write_table(tmp_path / "w.fits", {"Q": MAPS[1], "U": MAPS[2], **columns})
    assert_same(bias({"ivar": path}), right)
    assert_same(bias({"ivar": {"file": path, "columns": list(columns)}}), right)


def test_covariances_that_the_config_lists_go_by_their_titles(tmp_path):
    path = write_table(tmp_path / "c.fits", elements(WEIGHTS, "QQ UU QU"), "uK^2")
    right = bias_of(only("QU"))
    assert_same(bias({"covariance": {"file": path, "columns": ["QQ", "UU", "QU"]}}), right)
    by_number = results_of({"covariance": {"file": path, "columns": [2, 3, 1]}})
    assert warned(by_number, "against their titles")


def test_weights_of_q_and_u_as_plain_arrays():
    diagonal, whole = (bias_of(np.linalg.inv(only(names))) for names in ("QQ", "QU"))
    assert_same(bias({"ivar": np.array([WEIGHTS[:, 1, 1], WEIGHTS[:, 2, 2]])}), diagonal)
    assert_same(bias({"ivar": np.moveaxis(WEIGHTS[:, 1:, 1:], 0, 2)}), whole)
    three = np.array(list(elements(WEIGHTS, "QQ QU UU").values()))
    assert_same(bias({"ivar": {"file": three, "columns": ["QQ", "QU", "UU"]}}), whole)
    with pytest.raises(xpure.InputError, match=r"ivar\.columns` to \[QQ, QU, UU\]"):
        bias({"ivar": three * [[1], [0.01], [1]]})
    with pytest.raises(xpure.InputError, match="holds QQ UU, but the map has TQU"):
        bias({"ivar": three[::2]}, MAPS)


@pytest.mark.parametrize("unit", ["1.0 1 / K2", "1 / K2", "K-2", "1/K^2"])
def test_inverse_units(tmp_path, unit):
    path = write_table(tmp_path / "w.fits", elements(1e12 * WEIGHTS, "QQ QU UU"), unit)
    assert_same(bias({"ivar": path}), bias_of(np.linalg.inv(only("QU"))))


def test_doubtful_titles(tmp_path):
    columns = elements(WEIGHTS, "QQ QU UU")
    with_v = write_table(tmp_path / "v.fits", columns | dict.fromkeys(["QV", "UV", "VV"], MAPS[0]))
    with pytest.raises(xpure.InputError, match=r"ivar\.columns"):
        bias({"ivar": with_v})
    titled = write_table(tmp_path / "c.fits", {f"{name}_COV": columns[name] for name in columns})
    assert warned(results_of({"ivar": titled}), "that of a covariance")


@pytest.mark.parametrize(
    "titles",
    [
        {"Q_WEIGHT": "QQ"},
        {"PP": "QQ"},
        {"WEIGHT_T": "II", "WEIGHT_P": "QQ"},
        {"WEI_Q": "QQ", "WEI_U": "QQ", "WEI_I": "II"},
        {"U_IVAR": "QQ", "I_IVAR": "II", "Q_IVAR": "QQ"},
    ],
)
def test_weights_that_are_titled_by_one_parameter(tmp_path, titles):
    weights = elements(WEIGHTS, "II QQ")
    path = write_table(tmp_path / "w.fits", {title: weights[n] for title, n in titles.items()})
    right = bias_of(np.eye(3) / weights["QQ"][:, None, None])
    assert_same(bias({"ivar": path}), right)
    assert_same(bias({"ivar": {"file": path, "columns": list(titles)}}), right)


def test_weights_under_strange_titles_go_by_their_places_with_a_warning(tmp_path):
    path = write_table(tmp_path / "w.fits", dict(zip("AB", elements(WEIGHTS, "QQ UU").values())))
    assert warned(results_of({"ivar": path}), "A B are read as QQ UU")


def test_each_column_of_weights_has_its_own_unit(tmp_path):
    columns = elements(WEIGHTS * np.diag([1e6, 1, 1]), "II QQ UU")
    path = write_table(tmp_path / "w.fits", columns, "uK^-2")
    fits.setval(path, "TUNIT1", value="mK^-2", ext=1)
    assert_same(bias({"ivar": path}), bias_of(np.linalg.inv(only(""))))


def test_weights_with_nothing_for_a_parameter_that_is_not_used():
    weights = elements(only("QU") * [0, 1, 1], "II IQ IU QQ QU UU")
    assert_same(bias({"ivar": list(weights.values())}), bias_of(np.linalg.inv(only("QU"))))
