"""The Model of results of format 1, rebuilt from their config and the small files that it names."""

import logging
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import TypeVar

import numpy as np

from xpure.config.schema import Config
from xpure.errors import InputError
from xpure.estimator.pairing import Pairing
from xpure.inputs.analysis.sky import scales_of, sky_model, with_foregrounds
from xpure.inputs.instrument.beams import load_bandpass, load_beam
from xpure.instrument.survey_noise import noise_links
from xpure.journal import muted
from xpure.names import field_indices, tracers_of
from xpure.records.model import MapModel, Model, Origin, Piece, SkyModel, biased_spectra
from xpure.records.results import Results
from xpure.sky.model import Sky
from xpure.sky.theory import from_spectra, rotated

log = logging.getLogger(__name__)

T = TypeVar("T")
Scales = Mapping[str, tuple[float, ...]]


def _check_sky(results: Results, sky: SkyModel, scales: Scales) -> None:
    """Refuse foregrounds that differ from those behind theory.fits, as their files have changed."""
    for a, b in results.pairs:
        rebuilt, stored = sky.rotated.between(scales[a], scales[b]), results.theory(a, b)
        for spectrum in stored.colnames[1:]:
            x, y = field_indices(spectrum)
            size = np.sqrt(rebuilt[x, x] * rebuilt[y, y]) + 1e-6 * np.abs(rebuilt).max(axis=(0, 1))
            if np.any(np.abs(rebuilt[x, y] - np.array(stored[spectrum])) > 1e-6 * size):
                raise InputError(
                    f"Their files no longer give the {spectrum} of {a} and {b} in theory.fits."
                )


def rebuild_model(results: Results, config: Config) -> Model:
    """Rebuild as much as can be. What is missing goes into the `gaps`, with its cause."""
    lmax, tracers = int(results.cards["LSIGNAL"]), tracers_of(config.maps, config.coadded)
    if list(tracers) != list(results.maps) or bool(config.theory) != ("theory" in results.files):
        raise InputError(
            f"{results.folder}/config.yaml is not that of the results. Put theirs back."
        )
    gaps: dict[Piece, str] = {}
    if not results.tables(results.formalisms[0], "noise_bias"):
        gaps["noise"] = "It is in noise_bias.fits, which such a run did not write."

    def attempt(piece: Piece, read: Callable[[], T]) -> T | None:
        try:
            with muted():
                return read()
        except InputError as error:
            gaps[piece] = str(error)
            return None

    keys = [(name, f"maps.{name}", settings) for name, settings in config.maps.items()]
    beams = attempt("beams", lambda: {n: load_beam(m.beam, f"{k}.beam", lmax) for n, k, m in keys})
    bandpasses = attempt("bandpasses", lambda: {n: load_bandpass(m, k) for n, k, m in keys})

    def whole_sky(cmb_alone: SkyModel) -> tuple[SkyModel, Scales]:
        if bandpasses is None and config.foregrounds.galactic:
            raise InputError(gaps["bandpasses"])
        sky = sky_model(config, with_foregrounds(config, cmb_alone.sky.cmb))
        scales = {
            name: scales_of(config, name, (bandpasses or {}).get(name)) for name in config.maps
        }
        _check_sky(results, sky, {name: scales[maps[0]] for name, maps in tracers.items()})
        return sky, scales

    sky: SkyModel | None = None
    scales: Scales = dict.fromkeys(config.maps, (1.0,))
    if config.theory is not None:
        theory = results.theory()
        cmb = from_spectra({name: np.array(theory[name]) for name in theory.colnames[1:]})
        cmb = rotated(cmb, -np.radians(config.theory.rotation_deg))
        cmb_alone = replace(sky_model(config, Sky.of(cmb)), foregrounds=())
        sky, scales = attempt("foregrounds", lambda: whole_sky(cmb_alone)) or (cmb_alone, scales)
    without_file: Origin = "mock" if config.simulations.mock_data else "simulated"
    tracer_of, maps = {name: tracer for tracer in tracers for name in tracers[tracer]}, {}
    for name, settings in config.maps.items():
        spectra = results.spectrum_names(tracer_of[name])
        maps[name] = MapModel(
            fields="".join(field for field in "TEB" if 2 * field in spectra),
            origin=without_file if settings.file is None else "observed",
            beam=beams[name] if beams else np.empty((3, 0)),
            scales=scales[name],
            bandpass=bandpasses[name] if bandpasses else None,
            has_noise_model=settings.has_noise_model,
            has_noise_simulations=bool(settings.noise and settings.noise.simulations),
            has_simulations=settings.simulations is not None,
        )
    fields, coadds = {name: entry.fields for name, entry in maps.items()}, bool(config.coadded)
    unlike = [[index] for index in range(len(maps))]
    pairing = Pairing(fields, config.splits, coadds, noise_links(len(maps)), unlike)
    bands = max((o.bands for o in results.outlines.values()), key=len)
    return Model(maps, config.splits, coadds, biased_spectra(pairing, maps), bands, sky, gaps)


def within_reach(asked: Config, stored: Config, model: Model) -> Config:
    """Leave out the SACC files and the fit where the run has them, but they cannot be made again.

    That holds only while their keys are as they were. Other ones are refused where they are made.
    """
    foregrounds = set(asked.fit.parameters if asked.fit else ()) - {"r", "A_lens"}
    needs: dict[str, list[Piece]] = {
        "sacc": ["beams", "bandpasses"] if asked.sacc_files else [],
        "fit": ["foregrounds"] if foregrounds else [],
    }
    reachable = asked
    for key, pieces in needs.items():
        gaps = [model.gaps[piece] for piece in pieces if piece in model.gaps]
        if (
            gaps
            and getattr(asked, key) == getattr(stored, key)
            and asked.covariance == stored.covariance
        ):
            log.warning("what `%s` gave is left as it was, and not made again. %s", key, gaps[0])
            reachable = reachable.model_copy(update={key: None if key == "fit" else False})
    return reachable
