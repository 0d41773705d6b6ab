"""Every multipole and every noise pixel, pushed through the estimator's definition."""

from dataclasses import replace
from functools import cache

import brute_force
import numpy as np
import pytest
from builders import (
    FORMALISMS,
    TINY_SPHERES,
    all_kernels,
    assert_close,
    on_sphere,
    random_design,
    random_maps,
    random_noise,
)
from comparing import (
    assert_same_covariance,
    assert_same_spectra,
    assert_same_windows,
    assert_within,
)
from scipy.linalg import block_diag

from xpure.covariance.combs import Comb
from xpure.covariance.trace import BlockImages, pseudo_probe
from xpure.covariance.wick import Wick
from xpure.estimator.bands import Bands
from xpure.estimator.decoupling import Decoupler, coupling_blocks
from xpure.estimator.noise_bias import pixel_noise_bias
from xpure.estimator.pairing import Pairing
from xpure.estimator.pseudo import pseudo_spectra
from xpure.instrument.channel import Channel
from xpure.instrument.coloured_noise import ColouredNoise
from xpure.instrument.data_model import DataModel
from xpure.instrument.response import Response
from xpure.sky.model import Sky

LMAX_SIGNAL = 11
TOLERANCE = 1e-10


@pytest.fixture(scope="module", params=TINY_SPHERES, ids=repr)
def sphere(request):
    return request.param


@pytest.fixture(
    scope="module",
    params=[(Bands.unbinned(9), False), (Bands((2, 4, 7, 10)), True)],
    ids=["unbinned", "per-band windows"],
)
def design(request, sphere):
    bands, per_band = request.param
    return random_design(np.random.default_rng(1), sphere, bands, LMAX_SIGNAL, per_band=per_band)


@cache
def operator(design, formalism, map_index, field, ell):
    role = {"T": "temperature", "S": "standard", "P": "pure"}[
        brute_force.ROLES[formalism]["TEB".index(field)]
    ]
    window_set = design.windows[map_index][role].sets[design.bands.band_of(ell)]
    windows = [on_sphere(design.grid, w) for w in window_set.terms.values()]
    return brute_force.analysis(design.grid.sphere, field, windows, ell)


def operators(design, formalism, pair, spectrum):
    for ell in range(design.bands.top + 1):
        yield (
            operator(design, formalism, pair.first, spectrum[0], ell),
            operator(design, formalism, pair.second, spectrum[1], ell),
        )


def binning(bands):
    matrix = np.zeros((len(bands), bands.top + 1))
    for b, (lo, hi) in enumerate(zip(bands.edges, bands.edges[1:])):
        ell = np.arange(lo, hi)
        shape = ell * (ell + 1) / (2 * np.pi) if bands.weighting == "Dl" else 1
        matrix[b, lo:hi] = shape / (hi - lo)
    return matrix


def flat(design, maps):
    return on_sphere(design.grid, [maps.t, maps.p.real, maps.p.imag]).ravel()


@pytest.mark.parametrize("formalism", FORMALISMS)
def test_pseudo_spectra(design, formalism):
    maps = random_maps(np.random.default_rng(2), design)
    by_mode = pseudo_spectra(design, maps, threads=1)
    for pair in design.pairs:
        first, second = flat(design, maps[pair.first]), flat(design, maps[pair.second])
        expected = [
            [
                brute_force.coupling_element(a, b, first, second)
                for a, b in operators(design, formalism, pair, spectrum)
            ]
            for spectrum in pair.spectra
        ]
        assert_same_spectra(design.select(formalism, pair, by_mode), np.array(expected), TOLERANCE)


@pytest.mark.parametrize("formalism", FORMALISMS)
def test_every_coupling_block(design, formalism):
    kernels = all_kernels(design)
    sources = {
        field: [
            brute_force.synthesis(design.grid.sphere, field, ell) for ell in range(LMAX_SIGNAL + 1)
        ]
        for field in "TEB"
    }
    for pair in design.pairs[:2]:
        for spectrum in pair.spectra:
            seen = [
                [{f: [m @ s for s in sources[f]] for f in "TEB"} for m in both]
                for both in operators(design, formalism, pair, spectrum)
            ]
            expected = np.zeros((len(pair.spectra), design.bands.top + 1, LMAX_SIGNAL + 1))
            for index, true in enumerate(pair.spectra):
                for x, y in {true, true[::-1]} if pair.auto else {true}:
                    for ell, (a, b) in enumerate(seen):
                        products = [np.vdot(v, u).real for u, v in zip(a[x], b[y])]
                        expected[index, ell] += np.array(products) / (2 * ell + 1)
            expected = binning(design.bands) @ expected
            blocks = coupling_blocks(design, kernels, formalism, pair, spectrum)
            actual = [blocks.get(true, np.zeros_like(expected[0])) for true in pair.spectra]
            assert_same_windows(np.stack(actual, axis=1), expected.swapaxes(0, 1), TOLERANCE)


def test_parity_violating_blocks_are_present(design):
    kernels, pair = all_kernels(design), design.pairs[0]
    for spectrum, true in (("EB", "EE"), ("EB", "BB"), ("BB", "EB"), ("TB", "TE"), ("TE", "TB")):
        blocks = coupling_blocks(design, kernels, "pure", pair, spectrum)
        assert np.abs(blocks[true]).max() > 1e-3 * np.abs(blocks[spectrum]).max()


def assert_same_bias(actual, expected):
    """Compare the six spectra on sqrt(XX YY), as the noise's TE and TB may vanish."""
    roots = np.sqrt(expected[:3])
    assert roots[:, 2:].all()
    assert_within(
        actual, expected, roots[[0, 1, 2, 0, 0, 1]] * roots[[0, 1, 2, 1, 2, 2]], TOLERANCE
    )


def dense_noise(design, noise):
    covariance = {name: on_sphere(design.grid, v) for name, v in noise.components.items()}
    return brute_force.noise_matrix(covariance, design.grid.sphere.size)


@pytest.mark.parametrize("formalism", FORMALISMS)
def test_noise_bias(design, formalism):
    noise = random_noise(np.random.default_rng(3), design.grid.size)
    matrix = dense_noise(design, noise)
    bias = pixel_noise_bias(design, 0, noise) + pixel_noise_bias(design, 1, noise)
    auto, cross = design.pairs[:2]
    expected = [
        [np.vdot(b, a @ matrix).real / len(a) for a, b in operators(design, formalism, auto, name)]
        for name in auto.spectra
    ]
    actual = design.select(formalism, auto, bias)
    assert_same_bias(actual, expected @ binning(design.bands).T)
    assert not design.select(formalism, cross, bias).any()


def test_band_power_windows_return_flat_bands(sphere):
    rng = np.random.default_rng(4)
    design = random_design(rng, sphere, Bands((2, 5, 8, 12)), LMAX_SIGNAL, per_band=True)
    smoothings = list(rng.uniform(0.5, 1, (2, 3, LMAX_SIGNAL + 1)))
    kernels = all_kernels(design)
    for pair in design.pairs:
        windows = Decoupler(design, kernels, smoothings, "hybrid", pair).windows()
        flat_bands = design.bands.gather_columns(windows).reshape(3 * len(pair.spectra), -1)
        assert_close(flat_bands, np.eye(len(flat_bands)), TOLERANCE)


def random_coloured(rng, design, has_white=True):
    colour = rng.uniform(0.5, 9, (3, LMAX_SIGNAL + 1)) * (np.arange(LMAX_SIGNAL + 1) > 1)
    return ColouredNoise(design.grid, random_noise(rng, design.grid.size), colour, has_white)


def dense_coloured(design, noise):
    sphere, white = design.grid.sphere, dense_noise(design, noise.covariance)
    t, q, u = np.diag(white).reshape(3, -1) * brute_force.geometry(sphere)[2]
    rms, matrix = np.sqrt(np.concatenate([t, (q + u) / 2, (q + u) / 2])), noise.has_white * white
    for (x, ell), power in np.ndenumerate(noise.colour):
        modes = rms[:, None] * brute_force.synthesis(sphere, "TEB"[x], ell)
        matrix += power * (modes @ modes.conj().T).real
    return matrix


@pytest.mark.parametrize("has_white", [True, False])
def test_coloured_noise_bias_and_covariance(design, has_white):
    rng, design = np.random.default_rng(6), design.only(1)
    noise = random_coloured(rng, design, has_white)
    matrix, bias, (auto,) = dense_coloured(design, noise), noise.bias(design, 1), design.pairs
    for formalism in FORMALISMS:
        expected = [
            [np.vdot(b, a @ matrix).real / len(a) for a, b in operators(design, formalism, auto, s)]
            for s in auto.spectra
        ]
        actual = design.select(formalism, auto, bias)
        assert_same_bias(actual, expected @ binning(design.bands).T)
    (maps,) = random_maps(rng, design)
    assert_close(flat(design, noise.apply(maps, 1)), matrix @ flat(design, maps), TOLERANCE)


class UnitVector:
    """In place of random signs. Summed over all of these, a trace is exact."""

    def __init__(self, index):
        self.index = index

    def choice(self, _, shape):
        return np.eye(np.prod(shape))[self.index].reshape(shape)


@pytest.mark.parametrize(
    ("formalism", "coadds"),
    [("hybrid", True), ("pure", False), pytest.param("standard", True, marks=pytest.mark.long)],
)
def test_the_trace_over_all_probes(formalism, coadds, sphere):
    """Two alike splits and one that is not, a lone map, two components, and coloured noise."""
    rng, bands = np.random.default_rng(7), Bands((2, 3, 5))
    design = random_design(rng, sphere, bands, LMAX_SIGNAL, maps=3, per_band=True)
    design = replace(design, fields=("TEB",) * 4, windows=design.windows[:1] + design.windows)
    root = rng.normal(size=(LMAX_SIGNAL + 1, 6, 6))
    spectra = np.moveaxis(root @ root.swapaxes(1, 2), 0, 2).reshape(2, 3, 2, 3, -1).swapaxes(1, 2)
    beams = rng.uniform(0.5, 1, (3, 3, LMAX_SIGNAL + 1))[[0, 0, 1, 2]]
    channels = [
        Channel(name, "TEB", Response(beam, (1.0, scale)), random_coloured(rng, design))
        for name, beam, scale in zip("abcd", beams, (0.5, 0.5, 0.5, 3))
    ]
    model = DataModel.of(Sky(spectra), channels)
    alike = [[0, 1], [2], [3]] if coadds else [[0], [1], [2], [3]]
    pairing = Pairing(dict.fromkeys("abcd", "TEB"), {"g": "abc"}, coadds, model.noise.links, alike)

    all_scales = [channel.response.scales for channel in channels]
    covariance = block_diag(*(dense_coloured(design, channel.noise) for channel in channels))
    for ell in range(LMAX_SIGNAL + 1):
        modes = [brute_force.synthesis(sphere, field, ell) for field in "TEB"]
        seen = [
            np.vstack(
                [scales[k] * beam[x, ell] * modes[x] for beam, scales in zip(beams, all_scales)]
            )
            for k, x in np.ndindex(2, 3)
        ]
        mixed = np.tensordot(spectra[..., ell].swapaxes(1, 2).reshape(6, 6), seen, 1)
        covariance += (np.hstack(seen) @ np.hstack(mixed).conj().T).real
    # Between all pseudo-multipoles, where the quadratic forms are small and diagonal in l and m.
    degrees = np.repeat(np.arange(2, 5), 2 * np.arange(2, 5) + 1)
    estimator = block_diag(
        *(
            np.vstack([operator(design, formalism, i, x, ell) for x in "TEB" for ell in (2, 3, 4)])
            for i in range(4)
        )
    )
    between = estimator @ covariance @ estimator.conj().T

    wick = Wick(pairing)
    images = BlockImages(design, formalism, model, wick)
    products = np.zeros((2, 2, len(wick.images) ** 2))
    for band, (lo, hi) in enumerate(zip(bands.edges, bands.edges[1:])):
        for index in range(2 * hi * (hi - lo)):
            probe = pseudo_probe(design, formalism, Comb((band,)), [UnitVector(index)], 1)
            (by_band,) = images.inner_products([probe], 1)
            products[band] += [inner.ravel() for inner in by_band]
    for vector in pairing.data_vectors:
        forms = []
        for pair_sum, spectrum in vector.rows:
            weights = np.zeros((4, 3, 4, 3))
            x, y = map("TEB".index, spectrum)
            weights[:, x, :, y][np.ix_(*pair_sum.maps)] = pair_sum.weights
            weights = (weights.reshape(12, 12) + weights.reshape(12, 12).T) / 2
            for row in binning(bands):
                forms.append(np.kron(weights, np.diag(row[degrees] / (2 * degrees + 1))) @ between)
        expected = 2 * np.tensordot(forms, forms, ((1, 2), (2, 1))).real
        rows = len(vector.rows)
        actual = (wick.matrix(vector) @ products.reshape(4, -1).T).reshape(rows, rows, 2, 2)
        assert_same_covariance(
            actual.transpose(0, 2, 1, 3).reshape(expected.shape), expected, TOLERANCE
        )
