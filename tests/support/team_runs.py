"""Configs that take every step which a team of ranks shares, and a way to run many at once."""

import healpy as hp
import numpy as np
from car import geometry
from pixell import enmap
from running import (
    cap_mask,
    correlated_maps,
    python_on_ranks,
    small_config,
    write_config,
    write_stokes,
    write_table,
)

TAPER = {"kind": "analytic", "length_arcmin": 900, "hole_length_arcmin": 500}
OPTIMAL = {"kind": "optimal", "bands_per_set": 2, "tolerance": 0.03}
RUN_EACH = "import sys, xpure\nfor path in sys.argv[1:]: xpure.run(path, threads=1)"


def _nested(folder, name, values):
    return write_table(folder / name, {"T": hp.reorder(values, r2n=True)}, ORDERING="NESTED")


def on_healpix(folder):
    """The mask covers the north pole."""
    rng, maps = np.random.default_rng(0), correlated_maps(16)
    maps[:, 700:704] = np.nan
    mask = cap_mask(16, 70, lat_deg=40) * rng.uniform(0.5, 1, 3072)
    hits = _nested(folder, "hits.fits", rng.uniform(1, 3, 3072))
    observed = {
        "file": write_stokes(folder / "a.fits", maps),
        "bad_pixels": "mask",
        "remove": "dipole",
        "templates": [write_stokes(folder / "dust.fits", correlated_maps(16, 1))],
        "noise": {"uK_arcmin": 300, "hits": hits, "knee": {"ell": 8, "alpha": -2}},
    }
    return small_config(
        bins={"edges": [4, 12, 20], "guard": False},
        formalisms=["standard", "hybrid"],
        mask={
            "file": _nested(folder, "mask.fits", mask),
            "holes": {"count": 3, "radius_arcmin": 300},
        },
        windows={"standard": TAPER | {"inverse_noise": True}, "pure": OPTIMAL, "save": True},
        maps={"A": observed},
        simulations={"count": 3},
        covariance={"probes": 1},
    )


def on_car(folder):
    shape, wcs = geometry(5, dec=(-50, 30), ra=(-60, 80))
    rng = np.random.default_rng(0)
    for name, values in (
        ("map", rng.normal(size=(3, *shape))),
        ("ivar", rng.uniform(1, 3, shape)),
        ("mask", np.pad(np.ones(np.subtract(shape, 2)), 1)),
    ):
        enmap.write_map(str(folder / f"{name}.fits"), enmap.ndmap(values, wcs))
    observed = {
        "file": folder / "map.fits",
        "unit": "uK",
        "noise": {"ivar": folder / "ivar.fits"},
        "filter": {"fourier": {"lx": 2, "ly": 2}, "apply": True},
    }
    return small_config(
        nside=None,
        bins={"edges": [10, 16, 22], "guard": False},
        mask={"file": folder / "mask.fits", "holes": {"count": 2, "radius_arcmin": 300}},
        maps={"A": observed},
        coupling={"precision": 2, "write_unbinned": True},
        simulations={"count": 2},
    )


def with_splits(folder):
    """Converted maps whose noise is measured, as coadds."""
    files = [
        write_stokes(folder / f"{n}.fits", correlated_maps(32) + correlated_maps(32, n))
        for n in (1, 2, 3)
    ]
    return small_config(
        convert={"nside": True},
        bins={"edges": [4, 12, 20], "guard": False},
        mask={"square": {"side_deg": 100}},
        windows={"pure": OPTIMAL | {"kind": "optimal_harmonic", "max_iterations": 3}},
        maps={f"S{n}": {"file": file, "noise": "from_splits"} for n, file in enumerate(files)},
        splits={"sky": ["S0", "S1", "S2"]},
        pairs="coadds",
        covariance={"probes": 1},
    )


def with_own_maps(folder):
    """On the full sky."""
    for n in range(3):
        write_stokes(folder / f"noise{n}.fits", correlated_maps(16, n))
    keys = {"noise": {"simulations": folder / "noise*.fits"}, "remove": "monopole"}
    return small_config(
        bins={"edges": [4, 12, 20], "guard": False},
        mask=None,
        maps={"A": keys | {"filter": {"ring_polynomial": 1}}},
        coupling={"precision": 2},
        simulations={"count": 3},
    )


def in_teams(config, size):
    return config | {"parallel": {"ranks_per_task": size}}


def run_all(folder, ranks, configs, **env):
    """In one launch, each in the subfolder of its name. Returns the finished process."""
    paths = [write_config(folder / name, config) for name, config in configs.items()]
    done = python_on_ranks(ranks, RUN_EACH, *paths, timeout=300, **env)
    assert done.returncode == 0, done.stdout + done.stderr
    return done
