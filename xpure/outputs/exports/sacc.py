"""SACC files: plain, and as BBPower and MFLike each need them. No one file serves both."""

import importlib.util
import logging
from collections.abc import Sequence
from itertools import combinations_with_replacement
from pathlib import Path

import numpy as np

from xpure.arrays import Reals
from xpure.errors import InputError, abridged
from xpure.estimator.design import pairs_of
from xpure.formats.results.sacc_file import Entry, Spectrum, Tracer, spectra_in, spin_of, write_file
from xpure.formats.tables.bandpass_file import check_frequency
from xpure.formats.tables.theory_file import write_theory
from xpure.inference.doubts import doubt_of
from xpure.outputs.exports.sacc_covariance import covariance_for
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
COPIES = 6.5  # of a file's contents, which the sacc package holds while it writes
TOLERATED_LEAKAGE = 0.1  # of an error bar
MFLIKE_LMAX = 9000  # of the theory that it asks for, by default
NEGLIGIBLE = 0.01  # of an error bar, for what is cut from a window

SpectraByName = dict[tuple[str, str, str], Spectrum]  # by two tracers and a spectrum


def _tracer(name: str, entry: MapModel, spin: int, *, is_sampled: bool) -> Tracer:
    bandpass = entry.bandpass.sampled() if is_sampled and entry.bandpass else entry.bandpass
    return Tracer(name, spin, entry.beam[spin // 2], bandpass)


def _write(
    path: Path,
    kind: str,
    results: Results,
    formalism: str,
    tracers: Sequence[Tracer],
    entries: Sequence[Entry],
) -> None:
    """Write one file, with its covariance and with all that speaks against its numbers."""
    assert results.model is not None
    covariance, cards = covariance_for(kind, results, formalism, entries)
    caveats = {}
    if doubt := doubt_of(results, formalism, "null_tests", "NULL_TESTS"):
        caveats["DOUBT"] = doubt
    if biased := [
        name for name in results.tables(formalism, "spectra") if name in results.model.biased
    ]:
        caveats["NOISE_KEPT"] = " ".join(biased)
        log.warning(
            "the SACC files hold %s with their noise bias, which a likelihood would take for sky. "
            "Give those maps a `noise`, or fit the other pairs.",
            abridged(biased, 6),
        )
    write_file(path, results, formalism, tracers, entries, covariance, {**cards, **caveats})


def _errors(results: Results, formalism: str) -> Reals:
    """Return the error bar of each row of the covariance, which is never quite 0."""
    covariance = results.tables(formalism, "covariance")[str(results.errors_of(formalism))]
    return np.sqrt(np.diag(covariance.values).clip(1e-300))


def _without_leakage(results: Results, formalism: str) -> SpectraByName:
    """Return all spectra, less what the fiducial sky's other spectra add to each."""
    spectra = spectra_in(results, formalism)
    for (a, b, name), spectrum in spectra.items():
        assert spectrum.expected is not None
        sky = results.theory(a, b)
        fiducial = spectrum.window @ np.array(sky[name if name in sky.columns else name[::-1]])
        leakage = spectrum.expected - fiducial
        spectra[a, b, name] = Spectrum(
            spectrum.values - leakage, fiducial, spectrum.window, spectrum.rows, leakage
        )
    return spectra


def _large_leakage(results: Results, formalism: str, spectra: SpectraByName) -> str | None:
    """Describe where the leakage that was taken from these spectra matters, if anywhere."""
    errors = _errors(results, formalism)
    pulls = {
        (name, a, b): np.max(np.abs(spectrum.leakage) / errors[spectrum.rows])
        for (a, b, name), spectrum in spectra.items()
        if spectrum.leakage is not None
    }
    affected = dict.fromkeys(key[0] for key in pulls if pulls[key] > TOLERATED_LEAKAGE)
    if not affected:
        return None
    name, a, b = worst = max(pulls, key=pulls.__getitem__)
    return (
        f"In {formalism} {', '.join(affected)} it is over {TOLERATED_LEAKAGE:g} sigma, and up to "
        f"{pulls[worst]:.2g} ({name} of {a} and {b})."
    )


def _for_likelihoods(results: Results, formalism: str) -> SpectraByName:
    """Return all spectra without their leakage, and warn where that is large."""
    spectra = _without_leakage(results, formalism)
    if where := _large_leakage(results, formalism, spectra):
        log.warning(
            "SACC has no windows between spectra, so the fiducial sky's leakage is subtracted. %s "
            "Those points are only as right as the fiducial: match it to the data, or use the pure "
            "formalism.",
            where,
        )
    return spectra


def _check_kept_leakage(results: Results, formalism: str) -> None:
    """Warn where the windows of the plain file leave out leakage that matters."""
    if where := _large_leakage(results, formalism, _without_leakage(results, formalism)):
        log.warning(
            "SACC has no windows between spectra, so those of sacc.fits miss the leakage from one "
            "to another. %s Use bandpower_windows.fits, or the files for BBPower and MFLike.",
            where,
        )


def _needed_lmax(spectra: SpectraByName, errors: Reals, least: int) -> int:
    """Return the lowest l, from `least` on, at which all windows can end without a loss.

    Beyond its last band, a spectrum is taken to keep its C_l, as that of point sources does.
    """
    needed = least
    for spectrum in spectra.values():
        assert spectrum.expected is not None
        last = max(abs(spectrum.values[-1]), abs(spectrum.expected[-1]))
        level = last / np.abs(spectrum.window[-1]).sum()
        from_here_on = np.cumsum(np.abs(spectrum.window[:, ::-1]), axis=1)[:, ::-1]
        matters = level * from_here_on > NEGLIGIBLE * errors[spectrum.rows, None]
        needed = max(needed, matters.any(axis=0).sum() - 1)
    return needed


def _plain(folder: Path, results: Results, formalism: str, model: Model) -> None:
    """Write sacc.fits, with the band powers as they are."""
    if model.sky is not None and results.errors_of(formalism):
        _check_kept_leakage(results, formalism)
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
    _write(folder / PLAIN, "plain", results, formalism, tracers, entries)


def _mflike(folder: Path, results: Results, formalism: str, model: Model) -> None:
    """Write windows on D_l from l = 2. Tracers keep the pair's order, but a type has T first."""
    tracers = [  # it looks for the bandpass under _s0, even without a temperature map
        _tracer(f"{name}_s{spin}", entry, spin, is_sampled=True)
        for name, entry in model.tracers.items()
        for spin in (0, 2)
    ]
    spectra, lmax = _for_likelihoods(results, formalism), int(results.cards["LSIGNAL"])
    if lmax > MFLIKE_LMAX:
        lmax = _needed_lmax(spectra, _errors(results, formalism), MFLIKE_LMAX)
        log.info(
            "%s: the windows for MFLike end at l = %d, beyond which they see nothing",
            formalism,
            lmax,
        )
    if lmax > MFLIKE_LMAX:
        log.warning(
            "%s: the windows for MFLike reach l = %d, but it fails beyond its theory, which ends "
            "at %d. End `bins` lower, or raise its `lmax_theory`, to at most 10,000.",
            formalism, lmax, MFLIKE_LMAX,
        )  # fmt: skip
    ell, entries = np.arange(2, lmax + 1), []
    for (a, b, name), spectrum in spectra.items():
        ends = f"{a}_s{spin_of(name[0])}", f"{b}_s{spin_of(name[1])}"
        window = spectrum.window[:, ell] * 2 * np.pi / (ell * (ell + 1))
        fields = name[::-1] if name[1] == "T" else name
        entries.append(
            Entry(fields, ends, spectrum.values, window, 2, spectrum.rows, spectrum.leakage)
        )
    _write(folder / MFLIKE, "mflike", results, formalism, tracers, entries)


def _bbpower(folder: Path, results: Results, formalism: str, model: Model) -> None:
    """Write polarisation alone, with pairs in the order of their sorted names."""
    names, spectra = sorted(model.tracers), _for_likelihoods(results, formalism)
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
        _write(folder / BBPOWER[kind], "bbpower", results, formalism, tracers, entries)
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


def point_count(kind: str, model: Model) -> int:
    """Return the number of distinct spectra in a kind of file: its points in each band."""
    fields = ["EB" if kind == "bbpower" else tracer.fields for tracer in model.tracers.values()]
    return sum(len(pair.spectra) for pair in pairs_of(fields))


def sacc_bytes(kinds: Sequence[str], model: Model, most_points: float) -> Reals:
    """Estimate the size of each large file of a formalism. Up to `most_points` get a covariance."""
    counts = [point_count(kind, model) for kind in kinds]
    if "bbpower" in kinds:  # whose second file repeats EB as BE
        counts.append(point_count("bbpower", model) + len(model.tracers))
    points = np.array(counts, int)
    points *= model.bands.reported_count
    ell_count = next(iter(model.maps.values())).beam.shape[1]
    return 8.0 * points * (ell_count + np.where(points <= most_points, points, 0))
