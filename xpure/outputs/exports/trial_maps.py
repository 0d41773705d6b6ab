"""The files of `xpure filter-inputs`."""

from functools import partial
from pathlib import Path

from xpure.errors import InputError
from xpure.formats.maps.by_format import write_map
from xpure.names import FIELDS
from xpure.simulation.trial_skies import TrialSkies
from xpure.version import __version__

COLUMNS = ("I_STOKES", "Q_STOKES", "U_STOKES")


def _path(folder: Path, field: str, index: int) -> Path:
    return folder / f"pure{field}_{index:04d}.fits"


def check_vacant(folder: Path, count: int) -> None:
    """Refuse a folder that already holds one of so many sets of maps."""
    paths = (_path(folder, field, index) for index in range(count) for field in FIELDS)
    if taken := next((path for path in paths if path.exists()), None):
        raise InputError(
            f"{taken} exists, and its filtered map would no longer match a new one. Choose another "
            "--output, or use --overwrite."
        )


def write_set(folder: Path, skies: TrialSkies, index: int, threads: int) -> None:
    """Draw one set of pure T, E and B skies, and write each as a map of T, Q and U in uK."""
    cards = {"POLCCONV": "COSMO", "CREATOR": f"xpure {__version__}"}
    write = partial(write_map, partial=False, frame=skies.frame, unit="uK", box=skies.box)
    for field, maps in skies.draw(index, threads):
        write(_path(folder, field, index), skies.grid, dict(zip(COLUMNS, maps.stacked())), cards)
