"""SACC files: plain, and as BBPower and MFLike each need them. No one file serves both."""

import importlib.util
import logging
from collections.abc import Sequence
from itertools import combinations_with_replacement
from pathlib import Path

import numpy as np

from xpure.arrays import Reals
from xpure.errors import InputError
from xpure.formats.results.sacc_file import Entry, Spectrum, Tracer, spectra_in, spin_of, write_file
from xpure.formats.tables.bandpass_file import check_frequency
from xpure.formats.tables.theory_file import write_theory
from xpure.records.model import MapModel, Model
from xpure.records.results import Results

log = logging.getLogger(__name__)

PLAIN, MFLIKE = "sacc.fits", "sacc_mflike.fits"
BBPOWER = {
    kind: f"sacc_bbpower/cells_{kind}.fits"
    for kind in ("coadded", "coadded_nopipe", "noise", "fiducial")
}
TEMPLATES = ("sacc_bbpower/cmb_r0.txt", "sacc_bbpower/cmb_r1.txt")
PATHS = (PLAIN, MFLIKE, *BBPOWER.values(), *TEMPLATES)
COPIES = 5  # of a file's contents, which the sacc package holds while it writes
TOLERATED_LEAKAGE = 0.1  # of an error bar


def _tracer(name: str, entry: MapModel, spin: int, *, is_sampled: bool) -> Tracer:
    bandpass = entry.bandpass.sampled() if is_sampled and entry.bandpass else entry.bandpass
    return Tracer(name, spin, entry.beam[spin // 2], bandpass)


def _without_leakage(results: Results, formalism: str) -> dict[tuple[str, str, str], Spectrum]:
    """Return all spectra, less what the fiducial sky's other spectra add to each."""
    spectra, pulls = spectra_in(results, formalism), {}
    covariance = results.tables(formalism, "covariance")[str(results.errors_of(formalism))]
    variance = np.diag(covariance.values)
    for (a, b, name), spectrum in spectra.items():
        assert spectrum.expected is not None
        sky = results.theory(a, b)
        fiducial = spectrum.window @ np.array(sky[name if name in sky.columns else name[::-1]])
        leakage = spectrum.expected - fiducial
        spectra[a, b, name] = Spectrum(
            spectrum.values - leakage, fiducial, spectrum.window, spectrum.rows, leakage
        )
        pulls[name, a, b] = np.abs(leakage) / np.sqrt(np.maximum(variance[spectrum.rows], 1e-300))
    worst = max(pulls, key=lambda key: pulls[key].max())
    if (largest := pulls[worst].max()) > TOLERATED_LEAKAGE:
        affected = dict.fromkeys(
            key[0] for key, by_band in pulls.items() if by_band.max() > TOLERATED_LEAKAGE
        )
        log.warning(
            "SACC has no windows between spectra, so the fiducial sky's leakage is subtracted. In "
            "%s %s it is over %g sigma, and up to %.2g (%s of %s and %s). Those points are only as "
            "right as the fiducial: match it to the data, or use the pure formalism.",
            formalism, ", ".join(affected), TOLERATED_LEAKAGE, largest, *worst,
        )  # fmt: skip
    return spectra


def _plain(folder: Path, results: Results, formalism: str, model: Model) -> None:
    """Write sacc.fits, with the band powers as they are."""
    tracers = [
        _tracer(f"{name}_s{spin}", entry, spin, is_sampled=False)
        for name, entry in model.tracers.items()
        for spin in dict.fromkeys(map(spin_of, entry.fields))
    ]
    entries = []
    for (a, b, name), spectrum in spectra_in(results, formalism).items():
        ends = f"{a}_s{spin_of(name[0])}", f"{b}_s{spin_of(name[1])}"
        if name in ("ET", "BT"):  # likelihood codes expect the temperature first
            name, ends = name[::-1], (ends[1], ends[0])
        entries.append(Entry(name, ends, spectrum.values, spectrum.window, rows=spectrum.rows))
    write_file(folder / PLAIN, results, formalism, tracers, entries)


def _mflike(folder: Path, results: Results, formalism: str, model: Model) -> None:
    """Write windows on D_l from l = 2. Tracers keep the pair's order, but a type has T first."""
    tracers = [  # it looks for the bandpass under _s0, even without a temperature map
        _tracer(f"{name}_s{spin}", entry, spin, is_sampled=True)
        for name, entry in model.tracers.items()
        for spin in (0, 2)
    ]
    ell, entries = np.arange(2, int(results.cards["LSIGNAL"]) + 1), []
    for (a, b, name), spectrum in _without_leakage(results, formalism).items():
        ends = f"{a}_s{spin_of(name[0])}", f"{b}_s{spin_of(name[1])}"
        window = spectrum.window[:, 2:] * 2 * np.pi / (ell * (ell + 1))
        fields = name[::-1] if name[1] == "T" else name
        entries.append(
            Entry(fields, ends, spectrum.values, window, 2, spectrum.rows, spectrum.leakage)
        )
    write_file(folder / MFLIKE, results, formalism, tracers, entries)


def _bbpower(folder: Path, results: Results, formalism: str, model: Model) -> None:
    """Write polarisation alone, with pairs in the order of their sorted names."""
    names, spectra = sorted(model.tracers), _without_leakage(results, formalism)
    tracers = [_tracer(name, model.tracers[name], 2, is_sampled=True) for name in names]
    pairs = list(combinations_with_replacement(names, 2))
    wanted = [(a, b, s) for a, b in pairs for s in ("EE", "EB", "BE", "BB") if a != b or s != "BE"]
    repeated = [(a, a, "BE") for a in names]  # which one stage demands, and the other refuses
    files: dict[str, list[Entry]] = {kind: [] for kind in BBPOWER}
    for a, b, name in wanted + repeated:
        spectrum = spectra.get((a, b, name)) or spectra[b, a, name[::-1]]
        entry = Entry(
            name, (a, b), spectrum.values, spectrum.window, 0, spectrum.rows, spectrum.leakage
        )
        files["coadded_nopipe"].append(entry)
        if (a, b, name) not in repeated:
            assert spectrum.expected is not None
            noise = (
                np.array(results.noise_bias(formalism, a)[name]) if a == b else 0 * spectrum.values
            )
            files["coadded"].append(entry)
            files["noise"].append(Entry(name, (a, b), noise))
            files["fiducial"].append(Entry(name, (a, b), spectrum.expected))
    for kind, entries in files.items():
        write_file(folder / BBPOWER[kind], results, formalism, tracers, entries)
    sky = model.sky
    assert sky is not None
    for r, path in enumerate(TEMPLATES):
        write_theory(folder / path, sky.sky.cmb + (r - sky.r) * sky.tensors)


WRITERS = {"plain": _plain, "mflike": _mflike, "bbpower": _bbpower}


def write_sacc(folder: Path, results: Results, kinds: Sequence[str]) -> None:
    """Write these kinds of SACC file into the folder of each formalism."""
    assert results.model is not None
    for formalism in results.formalisms:
        for kind in kinds:
            WRITERS[kind](folder / formalism, results, formalism, results.model)


def check_sacc(kinds: Sequence[str], model: Model, *, has_errors: bool) -> None:
    """Refuse kinds of SACC file that a run cannot give."""
    if not kinds:
        return
    if importlib.util.find_spec("sacc") is None:
        raise InputError("`sacc` needs the sacc library. Install it: pip install sacc")
    model.require("`sacc`", "beams", "bandpasses")
    lacking = [name for name, entry in model.maps.items() if entry.origin == "simulated"]
    is_forecast = len(lacking) == len(model.maps) and model.sky is not None
    if lacking and not is_forecast:
        raise InputError(
            f"`sacc` needs band powers of every map, but `maps.{lacking[0]}` has no `file`. Add "
            "one, or set `simulations.mock_data: true`."
        )
    for key in (f"`sacc: [{kind}]`" for kind in kinds if kind != "plain"):
        if model.sky is None or not has_errors:
            raise InputError(
                f"{key} needs a fiducial sky and a covariance. Set `theory`, and "
                "`covariance.probes` or `simulations.count`."
            )
        for name, entry in model.maps.items():
            check_frequency(key, name, entry.bandpass)
    if "bbpower" in kinds:
        model.require("`sacc: [bbpower]`", "noise")
        for name, entry in model.maps.items():
            if (
                not (entry.has_noise_model or entry.has_noise_simulations)
                or "B" not in entry.fields
            ):
                raise InputError(
                    f"`sacc: [bbpower]` needs Q, U and the `noise` of every map, but `maps.{name}` "
                    "lacks that. Add it, or leave the map out."
                )


def sacc_bytes(kinds: Sequence[str], model: Model, spectra: int, *, has_errors: bool) -> Reals:
    """Estimate the size of each large file of one formalism, whose pairs have so many spectra."""
    tracers = len(model.tracers)
    polarised = 2 * tracers * (tracers + 1)  # EE, EB, BE and BB of every pair
    counts = {"bbpower": [polarised - tracers, polarised]}
    points = np.array([n for kind in kinds for n in counts.get(kind, [spectra])])
    points *= model.bands.reported_count
    ell_count = next(iter(model.maps.values())).beam.shape[1]
    return 8.0 * points * (ell_count + (points if has_errors else 0))
