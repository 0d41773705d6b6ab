"""xpure beside wiggle, NaMaster and ducc0's 3j kernel: the same inputs, on one thread.

Usage: peers.py [WORD ...]. The cases are cap512, cap1024, wide512 and coupling, and the peers
wiggle and namaster. The default is all of each.
"""

import sys
import tempfile
from collections.abc import Callable
from pathlib import Path

from common import edges_of, in_new_process, timed, unit_transform
from rivals import with_namaster, with_wiggle, with_xpure

# isort: split
import ducc0
import numpy as np

import xpure
from xpure.estimator.bands import Bands
from xpure.estimator.coupling import Integral, integrate, terms_of
from xpure.instrument.beams import gaussian_beam
from xpure.instrument.channel import Channel
from xpure.instrument.data_model import DataModel
from xpure.instrument.response import Response
from xpure.parallel.resources import peak_memory
from xpure.simulation.realisations import Seed, Stream, simulate
from xpure.sky.model import Sky
from xpure.sky.theory import built_in
from xpure.sphere.grids.grid import Grid
from xpure.sphere.grids.healpix import Healpix

CASES = {"cap512": (512, "cap"), "wide512": (512, "wide"), "cap1024": (1024, "cap")}
PEERS = {"wiggle": (with_wiggle, "pywiggle"), "namaster": (with_namaster, "pymaster")}
TAPER_ARCMIN = {"cap": 120, "wide": 360}


def write_inputs(folder: Path, nside: int, shape: str) -> float:
    """The CMB with r = 0.01 and noise, on a 1% cap or 60% of the sky. Returns that fraction."""
    grid, lmax = Grid.full_sky(Healpix(nside)), 3 * nside - 1
    x = grid.vectors()[:, 0]
    mask = x > 0.98 if shape == "cap" else np.abs(x) > 0.4
    np.save(folder / "window.npy", xpure.taper(mask, TAPER_ARCMIN[shape], profile="C2"))
    channel = Channel("sky", "TEB", Response(gaussian_beam(8 * 512 / nside, lmax)))
    sky = Sky.of(built_in("planck2018", 0.01)[..., : lmax + 1])
    (maps,) = simulate(grid, DataModel.of(sky, [channel]), Seed(1, Stream.MOCK_DATA, 0), threads=1)
    noise = np.random.default_rng(1).normal(size=(3, grid.size))
    np.save(folder / "maps.npy", mask * (noise + np.array([maps.t, maps.p.real, maps.p.imag])))
    return float(mask.mean())


def measure(
    code: Callable, module: str, folder: Path, edges: list[int]
) -> tuple[float, float, float, np.ndarray]:
    """Seconds for the whole job and for one more map, peak GB, and the band powers."""
    __import__(module)  # which is not timed
    window, maps = np.load(folder / "window.npy"), np.load(folder / "maps.npy")
    whole, (result, again) = timed(lambda: code(window, maps, edges), 1 + (code != with_namaster))
    return whole, timed(lambda: again(maps), 3)[0], peak_memory() / 1e9, result


def compare(name: str, peers: list[str]) -> None:
    nside, shape = CASES[name]
    edges = edges_of(3 * nside - 1)
    with tempfile.TemporaryDirectory() as folder:
        fraction = write_inputs(Path(folder), nside, shape)
        ours = in_new_process(measure, with_xpure, "xpure.api.estimator", Path(folder), edges)
        others = {
            peer: in_new_process(measure, *PEERS[peer], Path(folder), edges) for peer in peers
        }
    print(f"{name}, xpure: {ours[0]:.2f} s, one more map {ours[1]:.3f} s, {ours[2]:.2f} GB")
    tt, ee, bb = np.abs(ours[3][:3])
    modes = fraction * np.diff(np.square(edges))
    sigma = np.sqrt(np.array([2 * tt**2, 2 * ee**2, 2 * bb**2, tt * ee, tt * bb, ee * bb]) / modes)
    for peer, theirs in others.items():
        difference = (np.abs(ours[3] - theirs[3]) / sigma)[:, np.array(edges[1:]) <= 2 * nside]
        print(
            f"  {peer}: {theirs[0]:.2f} s ({theirs[0] / ours[0]:.2f}x), one more map "
            f"{theirs[1]:.3f} s ({theirs[1] / ours[1]:.2f}x), {theirs[2]:.2f} GB\n"
            "    TT EE BB TE TB EB differ by, in sigma:",
            *(own.max(axis=1).round(3) for own in np.split(difference, [1, 2], axis=1)),
            "(first band, second, the others under 2 Nside)",
            flush=True,
        )


def standard_coupling(spectrum: np.ndarray, bands: Bands) -> np.ndarray:
    """The binned TT, TE, EE-EE and EE-BB blocks."""
    weighted = (spectrum * (2 * np.arange(len(spectrum)) + 1) / (4 * np.pi)).astype(complex)
    integrals = [
        Integral(kind, range(len(bands)), dict.fromkeys(terms_of(kind, [0], [0]), weighted))
        for kind in ("TT", "TP", "plus", "minus")
    ]
    tt, te, plus, minus = (
        k for _, k in integrate(integrals, bands, np.arange(len(bands)), bands.top)
    )
    return np.array([tt, te, (plus + minus) / 2, (plus - minus) / 2])


def against_ducc() -> None:
    def window_spectrum(lmax: int) -> np.ndarray:
        return 1 / (10 + np.arange(2 * lmax + 1.0)) ** 3

    lmax = 3071
    bands, spectra = Bands(tuple(edges_of(lmax))), np.tile(window_spectrum(lmax), (3, 1))
    matrices = ducc0.misc.make_noncritical(np.zeros((4, lmax + 1, lmax + 1)))
    kernel = ducc0.misc.experimental.coupling_matrix_rect_new
    theirs = timed(lambda: kernel(spectra, (0, 1, 4), matrices))[0]
    ours, result = timed(lambda: standard_coupling(spectra[0], bands), 2)
    expected = bands.rows(np.arange(len(bands))) @ matrices * (2 * np.arange(lmax + 1) + 1)
    difference = (np.abs(result - expected).max(axis=(0, 2)) / expected.max(axis=(0, 2))).max()
    print(f"coupling: largest difference {difference:.1e} of a row's peak")
    if difference > 1e-9:
        sys.exit("coupling: the codes disagree, so no ratio is reported.")
    print(f"coupling, lmax {lmax}: xpure {ours:.2f} s, ducc0 {theirs:.2f} s, {theirs / ours:.1f}x")
    times = []
    for lmax in (767, 1535, 3071, 6143):
        bands = Bands(tuple(np.linspace(2, lmax + 1, 78).round().astype(int).tolist()))
        times.append(timed(lambda b=bands: standard_coupling(window_spectrum(b.top), b), 2)[0])
    growth = np.divide(times[1:], times[:-1])
    print(f"coupling, 77 bands, lmax 767 to 6143: each doubling {growth.round(2)}", flush=True)


if __name__ == "__main__":
    print(f"U = {unit_transform():.3f} s", flush=True)
    cases, peers = (
        [w for w in own if w in sys.argv] or list(own) for own in (["coupling", *CASES], PEERS)
    )
    for case in cases:
        against_ducc() if case == "coupling" else compare(case, peers)
