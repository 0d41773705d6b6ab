"""The FITS files of results. docs/outputs.md describes them."""

import time
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from astropy.io import fits

from xpure.arrays import Array
from xpure.errors import InputError
from xpure.estimator.bands import Bands
from xpure.formats.atomic import atomic_path
from xpure.formats.fits_file import open_fits
from xpure.stats.measurement import Measurement
from xpure.stats.null_tests import NullTest
from xpure.stats.rotation import AngleFit
from xpure.version import __version__

FORMAT_VERSION = 1
POWER_UNIT = "uK^2"

Table = dict[str, Array]


def table(
    name: str, columns: Mapping[str, Any], units: Mapping[str, str] | None = None, **cards: Any
) -> Any:
    arrays = {column: np.asarray(values) for column, values in columns.items()}
    layout = [(column, values.dtype) for column, values in arrays.items()]
    hdu = fits.BinTableHDU(np.rec.fromarrays(list(arrays.values()), dtype=layout))
    for column, unit in (units or {}).items():
        hdu.columns[column].unit = unit
    hdu.header.update(EXTNAME=name, **cards)  # set as a card, the name keeps its case
    return hdu


def image(name: str, data: Array, unit: str, **cards: Any) -> Any:
    hdu = fits.ImageHDU(data)
    hdu.header.update(EXTNAME=name, BUNIT=unit, **cards)
    return hdu


@dataclass(frozen=True)
class Writer:
    """Writes files into a folder, with the same provenance in every header."""

    folder: Path
    cards: Mapping[str, Any]

    def provenance(self) -> dict[str, Any]:
        return {
            "FORMAT": (FORMAT_VERSION, "version of xpure's file format"),
            "CREATOR": f"xpure {__version__}",
            "DATE": time.strftime("%Y-%m-%dT%H:%M:%S", time.gmtime()),
            **self.cards,
        }

    def write(self, name: str, extensions: Iterable[Any]) -> None:
        """One extension at a time, as all together may not fit in memory. No file if none."""
        extensions = iter(extensions)
        hdu = next(extensions, None)
        if hdu is None:
            return
        primary = fits.PrimaryHDU()
        primary.header.update(self.provenance())
        with atomic_path(self.folder / name) as path:
            primary.writeto(path)
            while hdu is not None:
                hdu.header.update(self.provenance())
                fits.append(path, hdu.data, hdu.header, verify=False)  # does not reread the file
                hdu = next(extensions, None)


def band_table(name: str, bands: Bands, columns: Table, **cards: Any) -> Any:
    ell = {
        "ELL": (bands.ell_min + bands.ell_max) / 2,
        "ELL_MIN": bands.ell_min,
        "ELL_MAX": bands.ell_max,
    }
    units = {column: POWER_UNIT for column in columns if not column.endswith("_FSKY")}
    return table(name, ell | columns, units, **cards)


def columns_of(measurement: Measurement, name: str, values: Mapping[str, Array]) -> Table:
    """`values` (label, band) by suffix, as columns such as TT_ERR."""
    rows = measurement.rows(name)
    return {s + suffix: array[row] for suffix, array in values.items() for s, row in rows.items()}


def observed_columns(measurement: Measurement, name: str) -> Table:
    if not measurement.is_observed[list(measurement.rows(name).values())].all():
        return {}
    values = {"": measurement.observed}
    if measurement.errors_from is not None:
        values["_ERR"] = measurement.sigma(measurement.errors_from)
    return columns_of(measurement, name, values)


def summary_values(measurement: Measurement) -> dict[str, Array]:
    values = {}
    if measurement.expected is not None:
        values["_EXPECTED"] = measurement.expected
    if measurement.simulations is not None:
        values["_MEAN"] = measurement.simulations.mean(axis=0)
    for source, suffix in (("FISHER", "_FISHER"), ("MONTE_CARLO", "_STD"), ("TRACE", "_TRACE")):
        if source in measurement.covariances:
            values[suffix] = measurement.sigma(source)
    return values


def covariance_extensions(
    measurement: Measurement, extra: Mapping[str, Array], **cards: Any
) -> Iterator[Any]:
    if not measurement.covariances:
        return
    count = measurement.observed.shape[1]
    names, spectra = np.repeat(np.array(measurement.labels), count, axis=0).T
    bands = np.tile(np.arange(count), len(measurement.labels))
    yield table("INDEX", {"PAIR": names, "SPECTRUM": spectra, "BAND": bands}, **cards)
    for name, matrix in {**measurement.covariances, **extra}.items():
        yield image(name, matrix, "uK^4", **cards)


def null_test_extensions(tests: Sequence[NullTest], **cards: Any) -> Iterator[Any]:
    if tests:
        names = {
            "PAIR": "name",
            "SPECTRA": "spectra",
            "AGAINST": "against",
            "CHI2": "chi2",
            "DOF": "dof",
            "PTE": "pte",
        }
        columns = {
            column: [getattr(test, field) for test in tests] for column, field in names.items()
        }
        yield table("NULL_TESTS", columns, **cards)


def rotation_extensions(angles: Sequence[AngleFit], **cards: Any) -> Iterator[Any]:
    for field, columns in (
        ("observed", ("ALPHA", "ALPHA_ERR")),
        ("simulated", ("ALPHA_MEAN", "ALPHA_STD")),
    ):
        rows = [(fit.scope, *getattr(fit, field)) for fit in angles if getattr(fit, field)]
        if rows:
            values = dict(zip(("MAP", *columns), zip(*rows)))
            yield table(field.upper(), values, dict.fromkeys(columns, "deg"), **cards)


def read_extensions(path: Path) -> dict[str, tuple[Any, dict[str, Any]]]:
    """(table or image, header) of a result file by extension name; nothing if it is absent."""
    if not path.exists():
        return {}
    with open_fits(path, "a result file") as hdus:
        version = hdus[0].header.get("FORMAT")
        if not isinstance(version, int) or version > FORMAT_VERSION:
            raise InputError(
                f"{path} has format {version}, but this xpure reads up to {FORMAT_VERSION}. "
                "Upgrade xpure."
            )
        return {
            hdu.header["EXTNAME"]: (
                np.array(hdu.data) if hdu.is_image else _columns(hdu),
                dict(hdu.header),
            )
            for hdu in hdus[1:]
        }


def _columns(hdu: Any) -> Table:
    arrays = {name: np.array(hdu.data[name]) for name in hdu.columns.names}
    return {
        k: np.char.strip(v.astype(str)) if v.dtype.kind in "SU" else v for k, v in arrays.items()
    }


def read_corner(path: Path, source: str, pairs: int) -> tuple[Table, Array]:
    """The index and one covariance of the first few pairs, without reading the rest."""
    with open_fits(path, "a result file") as hdus:
        index = _columns(hdus["INDEX"])
        size = np.count_nonzero(np.isin(index["PAIR"], list(dict.fromkeys(index["PAIR"]))[:pairs]))
        return {k: v[:size] for k, v in index.items()}, np.array(hdus[source].section[:size, :size])
