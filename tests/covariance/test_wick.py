"""Wick's theorem for any links of the noise, against dense matrices."""

from itertools import product

import numpy as np
import pytest

from xpure.covariance.wick import Wick
from xpure.estimator.pairing import Pairing
from xpure.names import Link

MODES = 4
NAMES = "abcde"
GROUPS = {"low": "ab", "high": "cd"}
SHARED = [(0, 2), (1, 3), (0, 1), (3, 4)]  # between groups, within one, and with a lone map


@pytest.mark.parametrize("shared", [[], SHARED], ids=["independent", "shared"])
@pytest.mark.parametrize("coadds", [True, False])
def test_every_data_vector_has_the_covariance_of_its_quadratic_forms(coadds, shared):
    rng = np.random.default_rng(1)
    links = [Link(i, i) for i in range(5)] + [Link(*p[::step]) for p in shared for step in (1, -1)]
    alike = [[0, 1], [2, 3], [4]] if coadds else [[i] for i in range(5)]
    pairing = Pairing(dict.fromkeys(NAMES, "TEB"), GROUPS, coadds, links, alike)
    # The theorem needs only symmetry. Axes are (map, field, mode), twice.
    sky, noise = rng.normal(size=(2, *(5, 3, MODES) * 2))
    sky, noise = (x + x.transpose(3, 4, 5, 0, 1, 2) for x in (sky, noise))
    first = [maps[0] for maps in alike for _ in maps]
    total = sky[first][:, :, :, first]
    for target, source in links:
        total[target, :, :, source] += noise[target, :, :, source]
    total = total.reshape(15 * MODES, -1)

    wick = Wick(pairing)
    images = np.array(
        [
            (noise if is_noise else sky)[target, x, :, source, y].ravel()
            for is_noise, (target, source), x, y in wick.images
        ]
    )
    for vector in pairing.data_vectors:
        forms = []
        for name, spectrum in vector.labels:
            weights = np.zeros((5, 3, 5, 3))
            x, y = map("TEB".index, spectrum)
            for (a, b), weight in vector.combinations[name].terms.items():
                weights[NAMES.index(a), x, NAMES.index(b), y] = weight
            weights = weights.reshape(15, 15)
            forms.append(np.kron(weights + weights.T, np.eye(MODES)) @ total / 2)
        expected = 2 * np.einsum("aij,bji->ab", forms, forms)
        rows = (wick.matrix(vector) @ (images @ images.T).ravel()).reshape(len(vector.rows), -1)
        # These matrices are not positive, so the scale is that of the terms.
        actual = vector.summing @ rows @ vector.summing.T
        assert np.abs(actual - expected).max() < 1e-12 * np.abs(expected).max()


def test_means_leave_out_the_pairs_whose_noise_is_linked():
    links = [Link(i, i) for i in range(5)] + [Link(0, 2), Link(2, 0), Link(1, 3), Link(3, 1)]
    pairing = Pairing(dict.fromkeys(NAMES, "T"), GROUPS, True, links, [[0, 1], [2, 3], [4]])
    terms = {name: set(pair.terms) for name, pair in pairing.pairs.combinations.items()}
    assert terms["low_x_high"] == {("a", "d"), ("b", "c")}
    assert terms["low_x_e"] == set(product("ab", "e"))
    assert terms["e_x_e"] == {("e", "e")}
