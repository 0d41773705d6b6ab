"""Memory and scaling of whole runs from FITS files, one thread a rank.

Usage: scale.py [CASE ...], of start, ranks, maps, many, memory and patch4096. The default is all.
"""

import re
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

from common import (
    XPURE,
    estimate_gb,
    output_of,
    peak_gb,
    run_cases,
    run_xpure,
    stage_seconds,
    timed,
)

# isort: split
import healpy as hp
import numpy as np

Config = dict[str, Any]


def survey(
    folder: Path, nside: int, shape: str, *, with_map: bool = True, **changes: Any
) -> Config:
    """Hybrid band powers on a 1% cap or on the 60% of the sky outside a Galactic cut."""
    npix, taper = 12 * nside**2, {"kind": "analytic", "profile": "C2", "length_arcmin": 120}
    mask: Config = {"cap": {"radius_deg": 11.48}}
    if shape == "wide":
        mask = {"file": str(folder / f"mask{nside}.fits")}
        kept = np.ones(npix, np.uint8)
        kept[int(0.3 * npix) : int(0.7 * npix)] = 0
        hp.write_map(mask["file"], kept, dtype=np.uint8, overwrite=True)
    settings: Config = {"beam": {"fwhm_arcmin": 4096 / nside}, "noise": {"uK_arcmin": 5}}
    if with_map:
        settings["file"] = str(folder / f"map{nside}.fits")
        maps = np.random.default_rng(1).standard_normal((3, npix), np.float32)
        hp.write_map(settings["file"], maps, dtype=np.float32, column_units="uK", overwrite=True)
    return {
        "nside": nside,
        "lmax": 2 * nside,
        "bins": {"lmin": 17, "width": 40},
        "mask": mask,
        "windows": {"standard": taper, "pure": taper},
        "maps": {"A": settings},
        "theory": {"name": "planck2018"},
    } | changes


def report_memory(title: str, log: str) -> None:
    peak, estimate = peak_gb(log), estimate_gb(log)
    print(f"{title}: peak {peak:.2f} GB, estimate {estimate:.2f} GB", flush=True)


def ranks(folder: Path) -> None:
    config = survey(folder, 512, "cap", with_map=False, simulations={"count": 40}, plots=False)
    one, two = (
        stage_seconds(run_xpure(folder / f"ranks{n}", config, ranks=n), "Monte Carlo")
        for n in (1, 2)
    )
    print(f"Monte Carlo: {one} s on 1 rank, {two} s on 2, {one / two:.2f}x")
    # The machine's own limit: two separate jobs of half the size, which share nothing.
    half = config | {"simulations": {"count": 20}}
    with ThreadPoolExecutor(2) as pool:
        logs = pool.map(lambda n: run_xpure(folder / f"apart{n}", half), range(2))
    apart = max(stage_seconds(log, "Monte Carlo") for log in logs)
    print(f"two independent jobs: {apart} s, {one / apart:.2f}x")


def maps(folder: Path) -> None:
    config = survey(folder, 512, "cap", plots=False)
    one = run_xpure(folder / "one", config)
    ten = run_xpure(
        folder / "ten", config | {"maps": {f"M{i}": config["maps"]["A"] for i in range(10)}}
    )
    for title in ("Coupling", "Observed maps"):
        print(
            f"{title}: {stage_seconds(one, title)} s for 1 map, {stage_seconds(ten, title)} s for "
            "10"
        )
    report_memory("1 map, Nside 512, 1%", one)
    report_memory("10 maps, Nside 512, 1%", ten)


def many(folder: Path) -> None:
    """Runs whose memory and disk go mostly into covariances and band-power windows."""
    base = survey(folder, 64, "wide", plots=False, simulations={"count": 4})
    entry, names = base["maps"]["A"], [f"M{i}" for i in range(20)]
    runs = {
        "20 maps": {"maps": dict.fromkeys(names, entry), "bins": {"width": 20}},
        "6 splits, two formalisms, SACC": {
            "maps": dict.fromkeys(names[:6], entry),
            "bins": {"width": 4},
            "splits": {"sky": names[:6]},
            "formalisms": ["standard", "hybrid"],
            "sacc": True,
        },
    }
    for index, (title, changes) in enumerate(runs.items()):
        log = run_xpure(folder / str(index), base | changes)
        report_memory(f"{title}, Nside 64, 60%", log)
        size = sum(path.stat().st_size for path in (folder / str(index) / "out").rglob("*"))
        print(f"  output {size / 1e9:.2f} GB, plan {re.findall(r'output: .*, about (.*)', log)[0]}")


def memory(folder: Path) -> None:
    for count in (4, 100):
        config = survey(folder, 256, "wide", simulations={"count": count})
        report_memory(
            f"{count} realisations, Nside 256, 60%", run_xpure(folder / f"count{count}", config)
        )
    config = survey(folder, 1024, "wide", simulations={"count": 1})
    report_memory("Nside 1024, 60%, with a realisation", run_xpure(folder / "wide", config))


def start(_: Path) -> None:
    print(f"xpure --help: {timed(lambda: output_of(*XPURE, '--help'), 5)[0]:.3f} s")


def patch4096(folder: Path) -> None:
    report_memory("Nside 4096, 1%", run_xpure(folder / "patch", survey(folder, 4096, "cap")))


CASES = {f.__name__: f for f in (start, ranks, maps, many, memory, patch4096)}

if __name__ == "__main__":
    run_cases(CASES)
