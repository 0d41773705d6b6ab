"""CAR bands from FITS files to hybrid band powers, on one thread: SO's beside NaMaster, and ACT's.

Usage: car.py [CASE ...], of so, act, act_splits and fourier, or else all. It needs pixell.
"""

import re
from pathlib import Path
from typing import Any

from common import (
    edges_of,
    estimate_gb,
    in_new_process,
    peak_gb,
    run_cases,
    run_xpure,
    timed,
    unit_transform,
)

# isort: split
import numpy as np
from pixell import curvedsky, enmap, utils

import xpure
from xpure.parallel.resources import peak_memory
from xpure.sky.theory import built_in

TAPER_DEG = 4


def write_inputs(
    folder: Path, arcmin: float, dec_deg: tuple[int, int], lmax: int, depth: float = 10
) -> None:
    """The CMB with noise, and a window that is tapered at the band's edges and a gap."""
    shape, wcs = enmap.band_geometry(np.radians(dec_deg), res=arcmin * utils.arcmin)
    maps = curvedsky.rand_map((3, *shape), wcs, built_in("planck2018", 0)[..., : lmax + 1], seed=1)
    maps += np.random.default_rng(1).normal(0, depth / arcmin, maps.shape)
    dec, ra = np.degrees(enmap.posaxes(shape, wcs)[0])[:, None], enmap.posaxes(shape, wcs)[1]
    window = enmap.ones(shape, wcs)
    from_gap = np.degrees(np.abs(ra) - 0.1) * np.cos(np.radians(dec))
    for distance in (dec - dec_deg[0], dec_deg[1] - dec, from_gap):
        t = (distance / TAPER_DEG).clip(0, 1)
        window *= t - np.sin(2 * np.pi * t) / (2 * np.pi)
    enmap.write_map(str(folder / "maps.fits"), maps.astype(np.float32), extra={"BUNIT": "uK"})
    enmap.write_map(str(folder / "window.fits"), window)


def config_of(folder: Path, lmax: int) -> dict[str, Any]:
    window = {"kind": "files", "spin0": str(folder / "window.fits")}
    return {
        "bins": {"edges": edges_of(lmax)},
        "pixel_window": False,
        "windows": {"standard": window, "pure": window},
        "maps": {"A": str(folder / "maps.fits")},
        "plots": False,
    }


def with_xpure(folder: Path, lmax: int, lmax_signal: int | None) -> np.ndarray:
    results = xpure.analyse(config_of(folder, lmax) | {"lmax_signal": lmax_signal}, threads=1)
    table = results.spectra("hybrid", "A")
    return np.array([table[name] for name in ("TT", "EE", "BB")])


def with_namaster(folder: Path, lmax: int, is_tuned: bool) -> np.ndarray:
    """Tuned, it has no iterations. To purify, it has to cut the window's multipoles at lmax."""
    import pymaster as nmt

    window, maps = (enmap.read_map(str(folder / f"{name}.fits")) for name in ("window", "maps"))
    fast = {"n_iter": 0, "n_iter_mask": 0, "lite": True} if is_tuned else {}
    fast |= {"lmax": lmax, "lmax_mask": lmax}
    t = nmt.NmtField(window, maps[:1], wcs=maps.wcs, **fast)
    p = nmt.NmtField(window, maps[1:], wcs=maps.wcs, purify_b=True, **fast)
    bins = nmt.NmtBin.from_edges(edges_of(lmax)[:-1], edges_of(lmax)[1:], is_Dell=True)
    workspace = nmt.NmtWorkspace.from_fields(t, p, bins, is_teb=True)
    coupled = np.vstack([nmt.compute_coupled_cell(*pair) for pair in ((t, t), (t, p), (p, p))])
    return workspace.decouple_cell(coupled)[[0, 3, 6]]


def measure(code: Any, *arguments: Any) -> tuple[float, float, np.ndarray]:
    """Seconds, peak GB and band powers. Imports are not timed."""
    __import__("pymaster" if code is with_namaster else "xpure.api.runs")
    seconds, result = timed(lambda: code(*arguments))
    return seconds, peak_memory() / 1e9, result


def so(folder: Path) -> None:
    in_new_process(write_inputs, folder, 5, (-70, 20), 1000)
    usual, theirs = (in_new_process(measure, with_namaster, folder, 1000, t) for t in (False, True))
    for name, (seconds, peak, _) in {"by default": usual, "tuned": theirs}.items():
        print(f"NaMaster, {name}: {seconds:.1f} s, {peak:.2f} GB")
    sigma = np.abs(theirs[2]) * np.sqrt(2 / (0.55 * np.diff(np.square(edges_of(1000)))))
    for lmax_signal in (1000, None):
        ours = in_new_process(measure, with_xpure, folder, 1000, lmax_signal)
        difference = np.abs(ours[2] - theirs[2]) / sigma
        print(
            f"xpure, lmax_signal {lmax_signal or 'by default'}: {ours[0]:.1f} s, {ours[1]:.2f} GB, "
            f"{usual[0] / ours[0]:.1f} and {theirs[0] / ours[0]:.1f} times faster. TT, EE and BB "
            "differ from the tuned ones by, in sigma:",
            *(f"{own.round(3)}" for own in (difference[:, 0], difference[:, 1:-1].max(axis=1))),
            "(first band; the others but the last)",
        )


def act(folder: Path) -> None:
    in_new_process(write_inputs, folder, 2, (-63, 23), 4000)
    seconds, log = timed(
        lambda: run_xpure(folder / "run", config_of(folder, 4000), "--threads", "1")
    )
    print(f"ACT: {seconds:.0f} s, peak {peak_gb(log)} GB (plan {estimate_gb(log)})")


def write_splits(folder: Path) -> None:
    """Four, each with 20 uK arcmin in T, Q and U."""
    write_inputs(folder, 2, (-63, 23), 4000, depth=0)
    maps, rng = enmap.read_map(str(folder / "maps.fits")), np.random.default_rng(2)
    rms = (20 * utils.arcmin / np.sqrt(maps.pixsizemap(broadcastable=True))).astype(np.float32)
    for split in range(1, 5):
        noisy = maps + np.asarray(rms) * rng.standard_normal(maps.shape, np.float32)
        enmap.write_map(str(folder / f"split{split}.fits"), noisy, extra={"BUNIT": "uK"})


def act_splits(folder: Path) -> None:
    """Standard band powers with their covariance and the null tests of the splits, on two cores."""
    in_new_process(write_splits, folder)
    noise = {"uK_arcmin": {"T": 20, "P": 20}}
    config = config_of(folder, 4000) | {
        "maps": {"A": {"file": str(folder / "split{split}.fits"), "splits": 4, "noise": noise}},
        "pairs": "coadds",
        "formalisms": ["standard"],
        "lmax_signal": 4000,
        "theory": "planck2018",
        "covariance": {"probes": 1},
    }
    seconds, log = timed(lambda: run_xpure(folder / "run", config, "--threads", "2"))
    print(*re.findall(r"^.*(?:combs|null tests).*", log, re.M), sep="\n")
    print(f"ACT's four splits: {seconds:.0f} s, peak {peak_gb(log)} GB (plan {estimate_gb(log)})")


def fourier(folder: Path) -> None:
    """The response to a Fourier filter of T, Q and U on 30' pixels, in 40 bands."""
    taper = {"kind": "analytic", "profile": "C2", "length_arcmin": 480}
    own = {"noise": {"uK_arcmin": 5}, "filter": {"fourier": {"lx": 20, "ly": 10}}}
    config = {
        "grid": {"car": {"resolution_arcmin": 30}},
        "bins": {"edges": list(range(30, 351, 8))},
        "mask": {"cap": {"lat_deg": -35, "radius_deg": 35}},
        "windows": {"standard": taper, "pure": taper},
        "maps": {"A": own | {"beam": {"fwhm_arcmin": 30}}},
        "theory": "planck2018",
        "plots": False,
    }
    seconds, _ = timed(lambda: run_xpure(folder / "run", config, "--threads", "1"))
    print(f"Fourier filter: {seconds:.0f} s")


CASES = {case.__name__: case for case in (so, act, act_splits, fourier)}

if __name__ == "__main__":
    print(f"U = {unit_transform():.3f} s")
    run_cases(CASES)
