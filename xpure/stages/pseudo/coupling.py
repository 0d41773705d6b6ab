"""Coupling kernels: window transforms spread over ranks by m, then rows of the quadrature."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from xpure.digest import digest
from xpure.estimator.bands import Bands
from xpure.estimator.car_pixel_window import CarPixelWindow
from xpure.estimator.coupling import CHUNK_BYTES, CouplingPlan, Kernel, Kernels, kernels_needed
from xpure.estimator.decoupling import Decoupler, warn_if_ill_conditioned
from xpure.estimator.design import BandWindows, Design
from xpure.records.survey import Wanted
from xpure.stages.pseudo.couplings import Decouplers
from xpure.stages.workspaces import Workspace
from xpure.tasks.cache import Arrays
from xpure.tasks.cached import CachedTasks, log_counts
from xpure.tasks.context import Context
from xpure.tasks.needs import Needs

STAGE = "coupling"
BLOCKS_PER_SPECTRUM = 2.7  # on average: a spectrum couples to 1, 2 or 4


def _compute(design: Design, kernels: Sequence[Kernel], context: Context) -> Iterator[Arrays]:
    """Compute kernels on all ranks together. The root gets each, and other ranks get it empty."""
    world = context.world
    plan = CouplingPlan(design.grid, design.bands, design.lmax_signal, kernels)
    spectra = plan.empty_spectra()
    for task in context.dealt(plan.transforms(context.peers.size), "window transforms"):
        plan.add_spectra(spectra, task, context.threads)
    for values in spectra.values():
        world.add_up(values, everywhere=True)
    my_rows = plan.rows(spectra, world.rank, world.size)
    del spectra
    for kernel in kernels:
        parts = [rows for rows in world.gather(my_rows.pop(kernel, None)) if rows is not None]
        yield {"kernel": np.vstack(parts)} if parts else {}


def coupling_kernels(design: Design, context: Context) -> Kernels:
    """Compute, for the root, all kernels (band, l') that a design needs.

    Beams play no part, so the cache serves any maps under the same windows.
    """
    needed = kernels_needed(design)
    common = design.grid.key, design.bands.edges, design.bands.weighting, design.lmax_signal
    keys = {n: digest(k.kind, k.first.key, k.second.key, common) for n, k in enumerate(needed)}
    # The kernels share their transforms, so they are one batch, for one team of all ranks.
    together = replace(context.in_teams(context.world.size), quiet=True)
    tasks = CachedTasks(together, "coupling", "kernels", keys, batch_size=len(keys))
    results = tasks.results(lambda numbers: _compute(design, [needed[n] for n in numbers], context))
    kernels = {needed[number]: arrays["kernel"] for number, arrays in results if arrays}
    log_counts(tasks.label, tasks)
    return kernels


def decouplers(workspace: Workspace) -> Decouplers:
    """Give the root the binned coupling of every formalism and pair, with its inverse."""
    survey, design, context = workspace
    kernels, channels = coupling_kernels(design, context), survey.assumed.channels
    smoothings, car_window = [channel.response.smoothing for channel in channels], None
    if any(channel.has_pixel_window for channel in channels):
        windows = [(kernel.first, kernel.second) for kernel in kernels_needed(design)]
        car_window = context.on_first_team(
            lambda: CarPixelWindow(design.grid, design.lmax_signal, windows)
        )

    def invert() -> Decouplers:
        inverted = {}
        for formalism in design.formalisms:
            inverted[formalism] = {
                pair: Decoupler(design, kernels, smoothings, formalism, pair, car_window)
                for pair in design.pairs
            }
            warn_if_ill_conditioned(inverted[formalism].values())
        return inverted

    return context.world.root_only(invert) or {}


def unbinned_design(design: Design, lmax: int) -> Design:
    """Return a design with bands of width 1 from l = 0, each l under the windows of its band."""
    bands = design.bands.band_of(np.arange(lmax + 1))
    windows = tuple(
        {role: BandWindows(tuple(w.sets[band] for band in bands)) for role, w in roles.items()}
        for roles in design.windows
    )
    return replace(design, bands=Bands.unbinned(lmax), windows=windows)


def needs(workspace: Workspace) -> Needs:
    """State the memory and disk of this stage."""
    survey, design, _ = workspace
    kernels, bands, columns = kernels_needed(design), design.bands, design.lmax_signal + 1
    spectra, streams = CouplingPlan(design.grid, bands, design.lmax_signal, kernels).spectra_bytes()
    unbinned = survey.lmax + 1 if Wanted.UNBINNED_COUPLING in survey.wanted else 0
    complex_count = sum(k.first.sets[0].has_spins or k.second.sets[0].has_spins for k in kernels)
    size = 8 * (len(kernels) + complex_count) * (len(bands) + unbinned) * columns
    quadrature = size / 2 + min(CHUNK_BYTES, 2 * size)
    solved = len(design.formalisms) * sum(len(pair.spectra) for pair in design.pairs)
    reported = len(design.formalisms) * len(survey.pairing.pairs.labels)
    return Needs(
        work=spectra + quadrature,
        spread=max(streams - quadrature, 0),
        kept=size + 24 * solved * len(bands) ** 2,
        cached=size,
        written=8 * BLOCKS_PER_SPECTRUM * reported * unbinned * columns,
        uses_teams=True,
    )
