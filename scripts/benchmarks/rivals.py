"""Hybrid band powers of T, Q and U by xpure and by its peers, each as fast as it can be made.

Each function takes a window, maps and edges. It returns TT, EE, BB, TE, TB and EB, and a function
that gives those of one more map.
"""

from collections.abc import Callable
from typing import Any

import ducc0
import numpy as np

import xpure

Job = Callable[[np.ndarray], np.ndarray]


def with_xpure(window: np.ndarray, maps: np.ndarray, edges: list[int]) -> tuple[np.ndarray, Job]:
    estimator = xpure.Estimator(window, edges, formalism="hybrid", pixel_window=False)

    def band_powers(maps: np.ndarray) -> np.ndarray:
        return np.array(list(estimator.band_powers(maps).values()))

    return band_powers(maps), band_powers


def with_namaster(window: np.ndarray, maps: np.ndarray, edges: list[int]) -> tuple[np.ndarray, Job]:
    """No iterations, light fields, and one workspace for T, E and B."""
    import pymaster as nmt

    def fields(maps: np.ndarray) -> tuple[nmt.NmtField, nmt.NmtField]:
        fast = {"n_iter": 0, "n_iter_mask": 0, "lite": True}
        t = nmt.NmtField(window, maps[:1], **fast)
        return t, nmt.NmtField(window, maps[1:], purify_b=True, **fast)

    def decoupled(t: nmt.NmtField, p: nmt.NmtField) -> np.ndarray:
        coupled = np.vstack([nmt.compute_coupled_cell(*pair) for pair in ((t, t), (t, p), (p, p))])
        return workspace.decouple_cell(coupled)[[0, 3, 6, 1, 2, 4]]

    first = fields(maps)
    bins = nmt.NmtBin.from_edges(edges[:-1], edges[1:], is_Dell=True)
    workspace = nmt.NmtWorkspace.from_fields(*first, bins, is_teb=True)
    return decoupled(*first), lambda maps: decoupled(*fields(maps))


class _ObservedRings:
    """ducc0's transforms on the HEALPix rings that a window touches, with no iterations."""

    def __init__(self, window: np.ndarray) -> None:
        rings = ducc0.healpix.Healpix_Base(round((len(window) / 12) ** 0.5), "RING").sht_info()
        used = np.logical_or.reduceat(window != 0, rings["ringstart"].astype(int))
        self.rings = {name: values[used] for name, values in rings.items()}
        self.inside, self.area = np.flatnonzero(window), 4 * np.pi / len(window)
        self.buffer = np.zeros((2, len(window)))

    def analyse(self, values: np.ndarray, spin: int, lmax: int, **mode: Any) -> np.ndarray:
        """Of a real or a complex map on the observed pixels."""
        count = 1 + (spin > 0)
        for row, part in zip(self.buffer[:count], (values.real, values.imag)):
            row[self.inside] = part * self.area
        keys = {"spin": spin, "lmax": lmax} | mode | self.rings
        return ducc0.sht.adjoint_synthesis(map=self.buffer[:count], **keys)

    def gradient(self, alm: np.ndarray, spin: int, lmax: int) -> np.ndarray:
        both = np.array([alm, np.zeros_like(alm)])
        maps = ducc0.sht.synthesis(alm=both, spin=spin, lmax=lmax, **self.rings)
        return maps[0, self.inside] + 1j * maps[1, self.inside]


def with_wiggle(window: np.ndarray, maps: np.ndarray, edges: list[int]) -> tuple[np.ndarray, Job]:
    """Its binned pure-B matrices, inverted once, and only the transforms that pure B needs."""
    import healpy as hp
    import pywiggle

    lmax, sky = edges[-1] - 1, _ObservedRings(window)
    ell, w0 = np.arange(lmax + 1.0), window[sky.inside]
    long = sky.analyse(w0, 0, 2 * lmax)[0]
    short = hp.resize_alm(long, 2 * lmax, 2 * lmax, lmax, lmax)
    first, second = np.sqrt(ell * (ell + 1)), np.sqrt(np.abs((ell - 1) * (ell + 2)))
    w1, w2 = (
        sky.gradient(hp.almxfl(short, -factor), spin, lmax).conj()
        for spin, factor in ((1, first), (2, first * second))
    )
    shape = first**2 / (2 * np.pi)
    c1, c0 = (np.where(ell < 2, 0, 1 / f.clip(1)) for f in (second / 2, first * second))
    wiggle = pywiggle.Wiggle(lmax, np.array(edges), verbose=False)
    wiggle.add_bin_weights("Dl", shape)
    wiggle.add_beam("flat Dl", np.where(ell < 2, 0, 1 / shape.clip(1e-9)))
    setting = {"bin_weight_id": "Dl", "beam_id1": "flat Dl", "pure_B": True}
    spectrum = hp.alm2cl(long)
    inverses = [
        np.linalg.inv(wiggle.get_coupling_matrix_from_mask_cls(spectrum, kind, **setting))
        for kind in ("TT", "TE", "TB", "22")
    ]

    def band_powers(maps: np.ndarray) -> np.ndarray:
        t, q, u = maps[:, sky.inside]
        p = q + 1j * u
        (t,), (e, b) = sky.analyse(w0 * t, 0, lmax), sky.analyse(w0 * p, 2, lmax)
        b += hp.almxfl(sky.analyse(-1j * w1 * p, 1, lmax, mode="GRAD_ONLY")[0], c1, inplace=True)
        b -= hp.almxfl(sky.analyse((w2 * p).imag, 0, lmax)[0], c0, inplace=True)
        raw = hp.alm2cl([t, e, b])[[0, 3, 5, 1, 4, 4, 2]] * shape
        binned = np.add.reduceat(raw, edges[:-1], axis=1) / np.add.reduceat(shape, edges[:-1])
        tt, te, tb, p = (m @ own.ravel() for m, own in zip(inverses, np.split(binned, [1, 2, 3])))
        ee, eb, _, bb = p.reshape(4, -1)
        return np.array([tt, ee, bb, te, tb, eb])

    return band_powers(maps), band_powers
