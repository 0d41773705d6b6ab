"""Coupling kernels: window transforms spread over ranks by m, then rows of the quadrature."""

import logging
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from xpure.arrays import Array
from xpure.estimator.bands import Bands
from xpure.estimator.coupling import CouplingPlan, Kernel, kernels_needed
from xpure.estimator.design import BandWindows, Design
from xpure.formats.cache import digest
from xpure.pipeline.context import Context

log = logging.getLogger(__name__)


def _compute(design: Design, kernels: Sequence[Kernel], context: Context) -> dict[Kernel, Array]:
    """The kernels on the root, and nothing on other ranks."""
    world = context.world
    plan = CouplingPlan(design.grid, design.bands, design.lmax_signal, kernels)
    spectra = plan.empty_spectra()
    for task in context.my_share(plan.transforms(world.size), "window transforms"):
        plan.add_spectra(spectra, task, context.threads)
    for values in spectra.values():
        world.add_up(values, everywhere=True)
    rows = np.array_split(np.arange(len(design.bands)), world.size)[world.rank]
    own = plan.rows(spectra, rows) if len(rows) else {}
    result = {}
    for kernel in kernels:
        parts = [part for part in world.gather(own.pop(kernel, None)) if part is not None]
        if parts:
            result[kernel] = parts[0] if len(parts) == 1 else np.vstack(parts)
    return result


def coupling_kernels(design: Design, context: Context) -> dict[Kernel, Array]:
    """Beams play no part, so the cache serves any maps under the same windows."""
    world, needed = context.world, kernels_needed(design)
    setting = design.bands.edges, design.bands.weighting, design.lmax_signal
    keys = {k: digest(k.kind, k.first.key, k.second.key, setting) for k in needed}
    kernels = {}
    for kernel in needed if world.is_root else ():
        stored = context.cache.load("coupling", keys[kernel])
        if stored is not None:
            kernels[kernel] = stored["kernel"]
    missing = [
        k for k, known in zip(needed, world.broadcast([k in kernels for k in needed])) if not known
    ]
    log.info("  kernels: %d to compute, %d from the cache", len(missing), len(kernels))
    for kernel, values in _compute(design, missing, context).items() if missing else ():
        context.cache.store("coupling", keys[kernel], {"kernel": values})
        kernels[kernel] = values
    return kernels


def unbinned_design(design: Design, lmax: int) -> Design:
    """Bands of width 1 from l = 0, each l under the windows of its band."""
    owner = design.bands.band_of(np.arange(lmax + 1))
    spread: dict[BandWindows, BandWindows] = {
        windows: BandWindows(tuple(windows.sets[b] for b in owner), digest(windows.key, owner))
        for roles in design.windows
        for windows in roles.values()
    }
    windows = tuple({role: spread[w] for role, w in roles.items()} for roles in design.windows)
    return replace(design, bands=Bands.unbinned(lmax), windows=windows)
