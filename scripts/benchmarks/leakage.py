"""BB errors of pure estimators on the same noiseless maps at Nside 64: ours and NaMaster's.

It also sets the rise that the leakage warning states beside the true one: the error over that of
the same skies without E. Usage: leakage.py [COUNT]
"""

import re
import sys
import warnings
from typing import Any

import healpy as hp
import numpy as np
import pymaster as nmt

import xpure
from xpure.sky.theory import built_in

NSIDE, LMAX, FWHM, LENGTH = 64, 191, 60, 480
EDGES = [2, 10, 20, 35, 55, 80, 110]
BEAM = hp.gauss_beam(np.radians(FWHM / 60), LMAX)
X, _, Z = hp.pix2vec(NSIDE, np.arange(12 * NSIDE**2))
MASKS = {"20% cap": X > 0.6, "60% of the sky": np.abs(Z) > 0.4}
# Optimised windows need a noise level. It is far below the lensing B modes, and none is drawn.
NOISE = {"uK_arcmin": 0.2}


def skies(count: int, with_e: bool) -> list[np.ndarray]:
    np.random.seed(1)  # noqa: NPY002  (healpy draws from the global generator)
    cl = built_in("planck2018", 0.01)[..., : LMAX + 1] * BEAM**2
    zero = np.zeros(LMAX + 1)
    multipoles = (hp.synalm([zero, cl[1, 1], cl[2, 2], zero], new=True) for _ in range(count))
    return [hp.alm2map(a * [[0], [with_e], [1]], NSIDE)[1:] for a in multipoles]


def ours(maps: list[np.ndarray], mask: np.ndarray, pure: dict[str, Any]) -> tuple[np.ndarray, str]:
    """The BB errors, and the rise that the warning states."""
    noise = {"noise": NOISE} if pure["kind"] == "optimal" else {}
    config = {
        "bins": {"edges": EDGES},
        "mask": mask,
        "pixel_window": False,
        "windows": {"standard": {"kind": "analytic", "length_arcmin": LENGTH}, "pure": pure},
        "maps": {"A": {"simulations": maps, "beam": BEAM, **noise}},
        "theory": {"name": "planck2018", "r": 0.01},
    }
    results = xpure.analyse(config, threads=1)
    stated = re.findall(r"in \d+ band.*?to \d+", " ".join(results.warnings))
    return np.array(results.summary("hybrid", "A")["BB_STD"]), stated[0] if stated else "none"


def namaster(maps: list[np.ndarray], window: np.ndarray) -> np.ndarray:
    """With its default iterations, which its purification needs."""
    edges = [*EDGES, 140, LMAX + 1]
    bins = nmt.NmtBin.from_edges(edges[:-1], edges[1:], is_Dell=True)
    workspace, values = None, []
    for own in maps:
        field = nmt.NmtField(window, own, purify_b=True, beam=BEAM)
        workspace = workspace or nmt.NmtWorkspace.from_fields(field, field, bins)
        values.append(workspace.decouple_cell(nmt.compute_coupled_cell(field, field))[3])
    return np.std(values, axis=0, ddof=1)[: len(EDGES) - 1]


def main(count: int) -> None:
    warnings.simplefilter("ignore", UserWarning)
    np.set_printoptions(precision=2, suppress=True, linewidth=120)
    maps, b_only = skies(count, True), skies(count, False)
    print(f"{count} skies; bands from l = {EDGES}")
    for title, mask in MASKS.items():
        theirs = {p: namaster(maps, xpure.taper(mask, LENGTH, profile=p)) for p in ("C1", "C2")}
        for profile, errors in theirs.items():
            pure = {"kind": "analytic", "profile": profile, "length_arcmin": LENGTH}
            sigma, stated = ours(maps, mask, pure)
            print(f"{title}, {profile}: over NaMaster's {sigma / errors}")
            print(f"  over ours without E {sigma / ours(b_only, mask, pure)[0]}; warning: {stated}")
        sigma = ours(maps, mask, {"kind": "optimal"})[0]
        print(
            f"{title}, optimal: over NaMaster's best {sigma / np.minimum(*theirs.values())}",
            flush=True,
        )


if __name__ == "__main__":
    main(int(sys.argv[1]) if len(sys.argv) > 1 else 200)
