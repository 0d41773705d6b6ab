"""Band powers, windows, beams and covariance in the SACC format."""

from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from xpure.arrays import BandPowers, Indices, Reals, Spectra
from xpure.formats.atomic import atomic_path
from xpure.formats.results.fits_tables import FORMAT_VERSION
from xpure.instrument.bandpass import Bandpass
from xpure.names import SPIN_OF_PART, pair_name, part_of
from xpure.records.results import Results
from xpure.records.tables import Cards

LETTERS = {"T": "0", "E": "e", "B": "b"}
QUANTITIES = {0: "cmb_temperature", 2: "cmb_polarization"}


class Tracer(NamedTuple):
    name: str
    spin: int
    beam: Spectra
    bandpass: Bandpass | None


class Spectrum(NamedTuple):
    """Of the results. `window` (band, l) is its response to itself: SACC has room for no other."""

    values: BandPowers
    expected: BandPowers | None
    window: Spectra
    rows: Indices  # of the covariance
    leakage: BandPowers | None = None  # if it was subtracted


class Entry(NamedTuple):
    """One spectrum of a file. `window` (band, l) starts at `lmin`."""

    fields: str
    tracers: tuple[str, str]
    values: BandPowers
    window: Spectra | None = None
    lmin: int = 0
    rows: Indices | None = None
    leakage: BandPowers | None = None


def spin_of(field: str) -> int:
    """Return the spin of the tracer that holds T, E or B."""
    return SPIN_OF_PART[part_of(field)]


def spectra_in(results: Results, formalism: str) -> dict[tuple[str, str, str], Spectrum]:
    """Read each (map, map, spectrum) in the covariance's order. A forecast has expected values."""
    found: dict[tuple[str, str, str], Spectrum] = {}
    for a, b in results.pairs:
        name = pair_name(a, b)
        summary, data = results.summary(formalism, a, b), results.tables(formalism, "spectra")
        windows = results.tables(formalism, "bandpower_windows")[name].values
        for i, spectrum in enumerate(results.spectrum_names(a, b)):
            expected = summary.columns.get(f"{spectrum}_EXPECTED")
            expected = None if expected is None else np.array(expected)
            values = np.array(data[name].columns[spectrum] if name in data else expected, float)
            rows = len(found) * len(summary) + np.arange(len(summary))
            found[a, b, spectrum] = Spectrum(values, expected, windows[i, :, i].copy(), rows)
    return found


def write_file(
    path: Path,
    results: Results,
    formalism: str,
    tracers: Iterable[Tracer],
    entries: Sequence[Entry],
    covariance: Reals | None,
    cards: Cards,
) -> None:
    """Write a SACC file. Its metadata are the cards of the results, and these further `cards`."""
    import sacc  # an optional dependency

    data, ell = sacc.Sacc(), np.array(results.summary(formalism, *results.pairs[0])["ELL"])
    stamped = {"FORMAT": FORMAT_VERSION, **results.cards, "FORMALSM": formalism, **cards}
    stamped |= {"DATA": "expected"} if stamped["DATA"] == "none" else {}
    stamped |= {} if entries[0].leakage is None else {"LEAKAGE": "subtracted"}
    data.metadata.update({f"xpure_{key.lower()}": value for key, value in stamped.items()})
    for name, spin, beam, bandpass in tracers:
        keys: dict[str, Any] = {"spin": spin, "ell": np.arange(len(beam)), "beam": beam}
        if bandpass is not None:
            keys |= {"nu": bandpass.frequency, "bandpass": bandpass.transmission}
        kind = "Map" if bandpass is None else "NuMap"
        data.add_tracer(kind, name, quantity=QUANTITIES[spin], map_unit="uK_CMB", **keys)
    for entry in entries:
        kind, window = "cl_" + "".join(map(LETTERS.__getitem__, entry.fields)), None
        if entry.window is not None:
            multipoles = entry.lmin + np.arange(entry.window.shape[1])
            window = sacc.BandpowerWindow(multipoles, entry.window.T.astype(float))
        for band, value in enumerate(entry.values):
            tags = {} if entry.leakage is None else {"leakage": float(entry.leakage[band])}
            tags |= {} if window is None else {"window": window, "window_ind": band}
            data.add_data_point(kind, entry.tracers, float(value), ell=float(ell[band]), **tags)
    if covariance is not None:
        data.add_covariance(covariance)
    with atomic_path(path) as temporary:
        data.save_fits(str(temporary), overwrite=True)
