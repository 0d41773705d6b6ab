"""The data: observed or mock maps, and their pseudo-spectra."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from xpure.arrays import Spectra
from xpure.estimator.design import Design
from xpure.estimator.pseudo import analysis_bytes, data_passes, power_bytes, pseudo_spectra
from xpure.records.survey import Survey
from xpure.simulation.realisations import Stream, simulate, simulation_bytes, with_noise
from xpure.sphere.grids.grid import AnyMap
from xpure.sphere.stokes import Stokes
from xpure.tasks.context import Context, Needs


def draw(survey: Survey, stream: Stream, index: int, threads: int) -> list[Stokes]:
    """One sky in all maps. Those that have noise maps of the user's get no noise here."""
    channels = [
        replace(e.simulated, noise=None) if e.noise_maps else e.simulated
        for e in survey.maps.values()
    ]
    seed, sky = survey.sampling.seed, survey.rotated_sky
    return simulate(
        survey.grid, sky, channels, seed=seed, stream=stream, index=index, threads=threads
    )


def blank(design: Design, index: int) -> Stokes:
    fields, size = design.fields[index], design.grid.size
    return Stokes(
        np.zeros(size) if "T" in fields else None,
        np.zeros(size, complex) if "E" in fields else None,
    )


def prepared(survey: Survey, design: Design, index: int, maps: Stokes) -> Stokes:
    """The user's maps without their templates, or the window that they were multiplied by."""

    def divided(values: AnyMap | None, role: str) -> AnyMap | None:
        if values is None:
            return None
        window = design.windows[index][role].sets[0].w0
        return np.divide(values, window, out=np.zeros_like(values), where=window != 0)

    if not (entry := list(survey.maps.values())[index]).premultiplied:
        return entry.deprojected(maps)
    return Stokes(divided(maps.t, "temperature"), divided(maps.p, "standard"))


def observed_maps(survey: Survey, design: Design, context: Context) -> list[Stokes]:
    """The data, with zeros for a map that is only simulated. Collective."""
    mock, result = None, []
    if "mock" in survey.data:
        mock = context.peers.on_root(lambda: draw(survey, Stream.MOCK_DATA, 0, context.threads))
    for index, entry in enumerate(survey.maps.values()):
        if entry.observed is None:
            result.append(blank(design, index) if mock is None else mock[index])
            continue
        maps = prepared(survey, design, index, entry.observed)
        if entry.add_noise:
            seed = survey.sampling.seed
            maps = with_noise(maps, entry.simulated, seed, Stream.MOCK_DATA, 0, context.threads)
        result.append(maps)
    return result


def measure(design: Design, maps: Sequence[Stokes], lmax: int, context: Context) -> Spectra:
    """Pseudo-spectra (mode, mode, l) to lmax at least, on the root. Teams share the orders m."""
    lmax, peers = max(lmax, design.bands.top), context.peers
    passes = peers.mine(data_passes(design, lmax, peers.size))
    spectra = pseudo_spectra(design, maps, passes, lmax=lmax, threads=context.threads)
    spectra = np.ascontiguousarray(spectra)
    peers.add_up(spectra)
    return spectra


def map_bytes(design: Design) -> float:
    return 8 * design.grid.total * sum(map(len, design.fields))


def drawing_bytes(survey: Survey) -> float:
    return simulation_bytes(survey.grid, survey.lmax_signal, len(survey.sky) if survey.sky else 1)


def needs(survey: Survey, design: Design, context: Context) -> Needs:
    if survey.data == "none":
        return Needs()
    pseudo = 8 * len(design.masked_fields) ** 2 * design.bands.top
    spread = analysis_bytes(design)
    if "mock" in survey.data:
        spread = map_bytes(design) + max(spread, drawing_bytes(survey))
    written = 8 * survey.lmax * (survey.spectrum_count + len(survey.pairs)) * len(design.formalisms)
    return Needs(work=power_bytes(design), spread=spread, kept=pseudo, written=written)
