"""From two maps to band powers with their covariance, beside NaMaster: time, memory and accuracy.

errors.py FOLDER [CASE...]. The cases share the folder, and `accuracy` needs the three before it.
If NaMaster is in another environment, name its Python in NAMASTER_PYTHON.
"""

import os
import sys
from pathlib import Path

from common import edges_of, output_of, peak_gb, run_xpure, stage_seconds, timed

# isort: split
import healpy as hp
import numpy as np
from astropy.io import fits

from xpure.sky.theory import built_in

REALISATIONS, WIDTH = 2000, 20
FWHM_ARCMIN, DEPTH = {"A": 25, "B": 35}, {"A": 10, "B": 15}  # at Nside 256; uK arcmin in T


def rising(distance: np.ndarray, length: float) -> np.ndarray:
    return np.sin(np.pi / 2 * np.clip(distance / np.radians(length), 0, 1)) ** 2


def write_survey(folder: Path, nside: int) -> dict:
    """A quarter of the sky with 100 holes, and hits that vary fourfold. Return its config."""
    rng, lmax = np.random.default_rng(0), 3 * nside - 1
    directions = np.array(hp.pix2vec(nside, np.arange(12 * nside**2)))
    from_centre = np.arccos(directions.T @ hp.ang2vec(0, -40, lonlat=True))
    window = rising(np.radians(60) - from_centre, 6)
    for hole in directions.T[rng.choice(np.flatnonzero(window), 100)]:
        window *= rising(np.arccos((hole @ directions).clip(-1, 1)) - np.radians(0.5), 1.5)
    hits = 2.5 + 1.5 * np.cos(3 * from_centre.clip(0, 1.05)) * np.cos(2 * directions[1])
    sky = built_in("planck2018", 0.01)[..., : lmax + 1]
    np.random.seed(0)  # noqa: NPY002
    alm = hp.synalm([sky[0, 0], sky[1, 1], sky[2, 2], sky[0, 1]], new=True)
    arrays, maps = {"window": window * hits / 4, "sky": sky}, {}
    for name, depth in DEPTH.items():
        fwhm = FWHM_ARCMIN[name] * 256 / nside
        variance = (depth / hp.nside2resol(nside, arcmin=True)) ** 2 * 2.5 / hits
        beam = hp.gauss_beam(np.radians(fwhm / 60), lmax, pol=True).T[:3]
        seen = hp.alm2map([hp.almxfl(*pair) for pair in zip(alm, beam)], nside)
        seen += rng.normal(size=seen.shape) * np.sqrt(np.outer([1, 2, 2], variance))
        hp.write_map(folder / f"{name}{nside}.fits", seen, column_units="uK", overwrite=True)
        path, titles = folder / f"noise{name}{nside}.fits", ["II", "QQ", "UU"]
        covariance = np.outer([1, 2, 2], variance)
        hp.write_map(path, covariance, column_names=titles, column_units="uK^2", overwrite=True)
        arrays |= {f"maps{name}": seen, f"variance{name}": variance, f"beam{name}": beam}
        maps[name] = {
            "file": str(folder / f"{name}{nside}.fits"),
            "beam": {"fwhm_arcmin": fwhm},
            "noise": {"covariance": str(path)},
        }
    hp.write_map(folder / f"window{nside}.fits", arrays["window"], overwrite=True)
    edges = edges_of(lmax, WIDTH)
    np.savez(folder / f"survey{nside}.npz", edges=edges, **arrays)
    files = {"kind": "files", "spin0": str(folder / f"window{nside}.fits")}
    return {
        "maps": maps,
        "bins": {"edges": edges},
        "windows": {"standard": files, "pure": files},
        "formalisms": ["standard"],
        "theory": {"name": "planck2018", "r": 0.01},
        "pixel_window": False,
        "covariance": {"probes": 1},
        "plots": False,
    }


def report(folder: Path, config: dict) -> None:
    seconds, log = timed(lambda: run_xpure(folder, config, "--threads", "1"))
    print(
        f"xpure, {config['formalisms'][0]}, {len(config['bins']['edges']) - 1} bands: "
        f"{seconds:.1f} s, of which {stage_seconds(log, 'Stochastic trace'):.1f} s in the trace; "
        f"{peak_gb(log)} GB"
    )


def with_xpure(folder: Path) -> None:
    report(folder / "xpure", write_survey(folder, 256))


def with_namaster(folder: Path) -> None:
    python = os.environ.get("NAMASTER_PYTHON", sys.executable)
    script = Path(__file__).with_name("errors_by_namaster.py")
    seconds, peak = timed(lambda: output_of(python, script, folder / "survey256.npz"))
    print(f"NaMaster: {seconds:.1f} s, {float(peak.split()[-1]):.2f} GB")


def realisations(folder: Path) -> None:
    sampled = {"covariance": {"probes": 0}, "simulations": {"count": REALISATIONS}}
    run_xpure(folder / "realisations", write_survey(folder, 256) | sampled, "--threads", "1")


def accuracy(folder: Path) -> None:
    path = "out/standard/covariance.fits"
    index = fits.getdata(folder / "xpure" / path, "INDEX")
    truth = np.diag(fits.getdata(folder / "realisations" / path, "MONTE_CARLO"))
    theirs = np.load(folder / "namaster.npz")
    variances = {
        "xpure": np.diag(fits.getdata(folder / "xpure" / path, "TRACE")),
        "NaMaster": [theirs[f"{pair}/{spectrum}"][band] for pair, spectrum, band in index],
    }
    print(f"{REALISATIONS} realisations give errors to {100 / np.sqrt(2 * REALISATIONS):.1f}%")
    for code, variance in variances.items():
        ratio = np.sqrt(variance / truth)
        print(
            f"{code}: errors differ by {100 * np.sqrt(np.mean((ratio - 1) ** 2)):.1f}% rms, and "
            f"are {ratio.min():.2f} to {ratio.max():.2f} times theirs"
        )


def hybrid(folder: Path) -> None:
    for nside in (256, 512):
        report(folder / f"hybrid{nside}", write_survey(folder, nside) | {"formalisms": ["hybrid"]})


if __name__ == "__main__":
    cases = with_xpure, with_namaster, realisations, accuracy, hybrid
    by_name = {case.__name__.removeprefix("with_"): case for case in cases}
    shared = Path(sys.argv[1]).resolve()
    shared.mkdir(exist_ok=True)
    for name in sys.argv[2:] or by_name:
        by_name[name](shared)
