"""Running xpure as users do, and writing and reading its files with other libraries."""

import os
import shutil
import subprocess
import sys
import tempfile
import warnings
from pathlib import Path

import healpy as hp
import numpy as np
import pytest
import yaml
from astropy.io import fits

import xpure

ROOT = Path(__file__).resolve().parents[2]
SIX = ("TT", "EE", "BB", "TE", "TB", "EB")
NINE = (*SIX, "ET", "BT", "BE")
FORMALISMS = ("standard", "pure", "hybrid")
PATH = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
# Open MPI needs these to run as root, and to put three ranks on two cores.
OPEN_MPI = {
    "OMPI_ALLOW_RUN_AS_ROOT": "1",
    "OMPI_ALLOW_RUN_AS_ROOT_CONFIRM": "1",
    "OMPI_MCA_rmaps_base_oversubscribe": "1",
    "PRTE_MCA_rmaps_default_mapping_policy": ":oversubscribe",
}


def environment(**extra):
    return os.environ | OPEN_MPI | {"PATH": PATH} | extra


def launcher(ranks):
    return [shutil.which("mpirun", path=PATH), "-n", str(ranks)] if ranks else []


def command(*words, ranks=0):
    """`ranks` = 0 means no launcher at all."""
    return [*launcher(ranks), sys.executable, "-m", "xpure", *map(str, words)]


def cli(*words, ranks=0, cwd=None, status=0, env=None, **options):
    done = subprocess.run(
        command(*words, ranks=ranks),
        cwd=cwd,
        env=environment(**env or {}),
        capture_output=True,
        stdin=subprocess.DEVNULL,
        text=True,
        timeout=300,
        **options,
    )
    assert done.returncode == status, done.stdout + done.stderr
    return done


def python_on_ranks(ranks, code, *arguments, timeout=120, **env):
    words = [*launcher(ranks), sys.executable, "-c", code, *map(str, arguments)]
    return subprocess.run(
        words, env=environment(**env), capture_output=True, text=True, timeout=timeout
    )


def python(code):
    done = python_on_ranks(0, code)
    done.check_returncode()
    return done.stdout


def small_config(**changes):
    """A simulated cap at Nside 16."""
    taper = {"kind": "analytic", "length_arcmin": 900}
    return {
        "nside": 16,
        "bins": {"edges": [4, 12, 20, 28]},
        "mask": {"cap": {"lon_deg": 30, "lat_deg": 20, "radius_deg": 60}},
        "windows": {"standard": taper, "pure": taper},
        "maps": {"A": {"beam": {"fwhm_arcmin": 200}, "noise": {"uK_arcmin": 3}}},
        "theory": {"name": "wmap7", "r": 0.1},
        "plots": False,
    } | changes


def quadratic_config(**changes):
    return small_config(**{"formalisms": ["quadratic"]} | changes)


TAPER = {"kind": "analytic", "profile": "C2", "length_arcmin": 600}
PATCH_CONFIG = small_config(
    nside=32,
    bins={"edges": [22, 36, 50, 64]},
    mask={"cap": {"radius_deg": 50}},
    windows={"standard": TAPER, "pure": TAPER},
    maps={"A": {"beam": {"fwhm_arcmin": 120}, "noise": {"uK_arcmin": 2}}},
    theory={"name": "wmap7", "r": 0.02},
)


def _plain(value):
    if isinstance(value, dict):
        return {key: _plain(item) for key, item in value.items() if item is not None}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    return str(value) if isinstance(value, Path) else value


def write_config(folder, config, name="run.yaml"):
    folder.mkdir(parents=True, exist_ok=True)
    text = yaml.safe_dump(_plain({"output": "out"} | config), sort_keys=False, allow_unicode=True)
    (folder / name).write_text(text, encoding="utf-8")
    return folder / name


def run(folder, config):
    """In this process, in a new subfolder with an empty cache. Returns the output folder."""
    return xpure.run(write_config(Path(tempfile.mkdtemp(dir=folder)), config), threads=1)


def analysed(config):
    """In memory. The warnings are those of the results."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)
        return xpure.analyse(config, threads=1)


def warned(results, *phrases):
    """Whether one warning holds all these phrases."""
    return any(all(phrase in text for phrase in phrases) for text in results.warnings)


def refusal(folder, config, *phrases):
    """The run must stop, before any heavy work, with a message that holds these phrases."""
    own = Path(tempfile.mkdtemp(dir=folder))
    with pytest.raises(xpure.InputError) as caught:
        xpure.run(write_config(own, config), threads=1)
    for phrase in phrases:
        assert phrase in str(caught.value)
    assert [path.name for path in own.iterdir()] == ["run.yaml"]
    return str(caught.value)


def contents(folder):
    """The bytes of every file in a folder."""
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def read(out, name, extension=1, formalism="hybrid"):
    with fits.open(out / formalism / f"{name}.fits", memmap=False) as hdus:
        return hdus[extension].data


def stack(table, suffix="", spectra=None):
    """(spectrum, band)."""
    spectra = spectra or [s for s in NINE if s + suffix in table.names]
    return np.array([table[s + suffix] for s in spectra])


def observed(out, extension=1, formalism="hybrid"):
    return stack(read(out, "spectra", extension, formalism))


def write_table(path, columns, units=None, **cards):
    """A HEALPix table with exactly these columns and cards. A card set to None is left out."""
    rows = np.rec.fromarrays(list(columns.values()), names=list(columns))
    hdu = fits.BinTableHDU(rows)
    for n, unit in enumerate([units] * len(columns) if isinstance(units, str) else units or (), 1):
        hdu.header[f"TUNIT{n}"] = unit
    defaults = {"PIXTYPE": "HEALPIX", "ORDERING": "RING", "NSIDE": round((len(rows) / 12) ** 0.5)}
    hdu.header.update({k: v for k, v in (defaults | cards).items() if v is not None})
    hdu.writeto(path, overwrite=True)
    return path


def write_stokes(path, maps, units="uK", **cards):
    return write_table(path, dict(zip(("I_STOKES", "Q_STOKES", "U_STOKES"), maps)), units, **cards)


def correlated_maps(nside, seed=0):
    """T, Q and U in which all six spectra are clearly present."""
    t, q, u = np.random.default_rng(seed).normal(size=(3, 12 * nside**2))
    return np.array([30 * t, 3 * q + t, 2 * u + q - t])


def healpy_sky(cls, nside, rng, fwhm_arcmin=0):
    """T, Q, U from C_l (3, 3, l), drawn and transformed without xpure."""
    lmax = cls.shape[2] - 1
    ell, m = hp.Alm.getlm(lmax)
    unit = rng.normal(size=(3, len(ell))) + 1j * rng.normal(size=(3, len(ell))) * (m > 0)
    values, vectors = np.linalg.eigh(np.moveaxis(cls, 2, 0))
    root = vectors * np.sqrt(np.maximum(values, 0))[:, None]
    alm = np.einsum("lxy,yl->xl", root[ell], unit / np.where(m > 0, np.sqrt(2), 1))
    alm *= hp.gauss_beam(np.radians(fwhm_arcmin / 60), lmax)[ell]
    return np.array(hp.alm2map(np.ascontiguousarray(alm), nside, lmax=lmax))


def turned(maps, angle_deg):
    p = (maps[1] + 1j * maps[2]) * np.exp(2j * np.radians(angle_deg))
    return np.array([maps[0], p.real, p.imag])


def cap_mask(nside, radius_deg=60, lon_deg=30, lat_deg=20):
    centre = hp.ang2vec(lon_deg, lat_deg, lonlat=True)
    cosine = centre @ np.array(hp.pix2vec(nside, np.arange(12 * nside**2)))
    return (cosine > np.cos(np.radians(radius_deg))).astype(float)


def write_theory(path, lmax, **dl):
    """A text theory of D_l, each a number or an array from l = 0."""
    columns = [np.arange(lmax + 1), *(np.broadcast_to(dl.get(s, 0), lmax + 1) for s in SIX)]
    np.savetxt(path, np.array(columns).T[2:], header="L " + " ".join(SIX))
    return path
