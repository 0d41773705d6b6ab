"""Coupling kernels: window transforms spread over ranks by m, then rows of the quadrature."""

import logging
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from xpure.arrays import Numbers
from xpure.digest import digest
from xpure.estimator.bands import Bands
from xpure.estimator.car_pixel_window import CarPixelWindow
from xpure.estimator.coupling import CHUNK_BYTES, CouplingPlan, Kernel, Kernels, kernels_needed
from xpure.estimator.decoupling import Decoupler, warn_if_ill_conditioned
from xpure.estimator.design import BandWindows, Design
from xpure.records.survey import Survey, Wanted
from xpure.stages.pseudo.couplings import Decouplers
from xpure.tasks.context import Context, Needs

log = logging.getLogger(__name__)


def _compute(design: Design, kernels: Sequence[Kernel], context: Context) -> dict[Kernel, Numbers]:
    """The kernels on the root, and nothing on other ranks."""
    world = context.world
    plan = CouplingPlan(design.grid, design.bands, design.lmax_signal, kernels)
    spectra = plan.empty_spectra()
    for task in context.my_share(plan.transforms(context.peers.size), "window transforms"):
        plan.add_spectra(spectra, task, context.threads)
    for values in spectra.values():
        world.add_up(values, everywhere=True)
    own = plan.rows(spectra, world.rank, world.size)
    result = {}
    for kernel in kernels:
        parts = [part for part in world.gather(own.pop(kernel, None)) if part is not None]
        if parts:
            result[kernel] = parts[0] if len(parts) == 1 else np.vstack(parts)
    return result


def coupling_kernels(design: Design, context: Context) -> Kernels:
    """On the root. Beams play no part, so the cache serves any maps under the same windows."""
    world, needed = context.world, kernels_needed(design)
    setting = design.grid.key, design.bands.edges, design.bands.weighting, design.lmax_signal
    keys = {k: digest(k.kind, k.first.key, k.second.key, setting) for k in needed}
    kernels = {}
    for kernel in needed if world.is_root else ():
        stored = context.cache.load("coupling", keys[kernel])
        if stored is not None:
            kernels[kernel] = stored["kernel"]
    missing = [
        k for k, known in zip(needed, world.broadcast([k in kernels for k in needed])) if not known
    ]
    log.info("kernels: %d to compute, %d from the cache", len(missing), len(kernels))
    for kernel, values in _compute(design, missing, context).items() if missing else ():
        context.cache.store("coupling", keys[kernel], {"kernel": values})
        kernels[kernel] = values
    return kernels


def decouplers(survey: Survey, design: Design, context: Context) -> Decouplers:
    """On the root."""
    kernels = coupling_kernels(design, context)
    transfers = [entry.channel.transfer for entry in survey.maps.values()]
    car_pixel_window, pairs = (
        None,
        [(kernel.first, kernel.second) for kernel in kernels_needed(design)],
    )
    if any(entry.channel.has_pixel_window for entry in survey.maps.values()):
        car_pixel_window = context.on_first_team(
            lambda: CarPixelWindow(design.grid, design.lmax_signal, pairs)
        )

    def invert() -> Decouplers:
        result = {}
        for name in design.formalisms:
            result[name] = {
                p: Decoupler(design, kernels, transfers, name, p, car_pixel_window)
                for p in design.pairs
            }
            warn_if_ill_conditioned(result[name].values())
        return result

    return context.world.root_only(invert) or {}


def unbinned_design(design: Design, lmax: int) -> Design:
    """Bands of width 1 from l = 0, each l under the windows of its band."""
    owner = design.bands.band_of(np.arange(lmax + 1))
    windows = tuple(
        {role: BandWindows(tuple(w.sets[band] for band in owner)) for role, w in roles.items()}
        for roles in design.windows
    )
    return replace(design, bands=Bands.unbinned(lmax), windows=windows)


def needs(survey: Survey, design: Design, context: Context) -> Needs:
    kernels, bands = kernels_needed(design), design.bands
    spectra, streams = CouplingPlan(design.grid, bands, design.lmax_signal, kernels).spectra_bytes()
    unbinned = (survey.lmax + 1) * (Wanted.UNBINNED_COUPLING in survey.wanted)
    rows = len(bands) + unbinned
    parts = sum(1 + (k.first.sets[0].has_spins or k.second.sets[0].has_spins) for k in kernels)
    size = 8 * parts * rows * (design.lmax_signal + 1)
    quadrature = size / 2 + min(CHUNK_BYTES, 2 * size)
    inverses = (
        24 * len(design.formalisms) * sum(len(p.spectra) for p in design.pairs) * len(bands) ** 2
    )
    blocks = 2.7 * survey.spectrum_count * len(design.formalisms)  # a spectrum couples to 1, 2 or 4
    written = 8 * blocks * unbinned * (design.lmax_signal + 1)
    return Needs(
        work=spectra + quadrature,
        spread=max(streams - quadrature, 0),
        kept=size + inverses,
        cached=size,
        written=written,
    )
