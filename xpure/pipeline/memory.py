"""An estimate of a run's peak memory, from its layout alone.

Each term counts the large arrays that a stage holds at once.
"""

import logging
from dataclasses import dataclass

import numpy as np

from xpure.config.schema import AnalyticWindow, FilesWindow, OptimalWindow
from xpure.estimator import batch, coupling
from xpure.estimator.design import BandWindows, Design, WindowSet
from xpure.estimator.names import PURE_ROLES
from xpure.estimator.pseudo import ModeStream, split_modes
from xpure.parallel.resources import require_memory
from xpure.pipeline.layout import Layout
from xpure.pipeline.window_stage import band_groups
from xpure.sphere.harmonics import BLOCK_SIZE, fourier_bytes, pass_count
from xpure.stats.trace import gradient_bytes
from xpure.windows.objective import copies_that_fit

log = logging.getLogger(__name__)

INTERPRETER = 150e6  # Python and the libraries
FIGURES = 110e6
BYTES_PER_VALUE = {"TEB": 24, "EB": 16, "T": 8}


@dataclass(frozen=True)
class Estimate:
    """In bytes: what a node's ranks share, and what each, or only the root, adds at its peak."""

    shared: float
    any_rank: float
    root: float

    @property
    def per_rank(self) -> float:
        return INTERPRETER + self.shared + max(self.any_rank, self.root)

    def per_node(self, ranks: int) -> float:
        return self.shared + ranks * INTERPRETER + max(ranks * self.any_rank, self.root)


def outline_design(layout: Layout) -> Design:
    """The run's design with empty windows, shared wherever the real ones will be."""
    config, bands = layout.config, layout.bands
    scalars: dict[object, np.ndarray] = {}
    sets: dict[object, WindowSet] = {}
    distinct: dict[tuple[WindowSet, ...], BandWindows] = {}
    windows: dict[str, dict[str, BandWindows]] = {name: {} for name in config.maps}
    for (name, role), mask in layout.masks.items():
        window, settings = config.window(name, role)[1], config.maps[name]
        recipe: tuple = window, id(mask), name if settings.bad_pixels == "mask" else None
        labels: list = [0] * len(bands)
        if isinstance(window, OptimalWindow):
            recipe += settings.noise, settings.beam
            labels = [group for group in band_groups(bands, window.bands_per_set) for _ in group]
        elif isinstance(window, AnalyticWindow) and window.inverse_noise:
            recipe += settings.noise, role == "temperature"
        elif isinstance(window, FilesWindow):
            labels = [window.spin0[i] for i in bands.spread(len(window.spin0))]
        pure = role in PURE_ROLES
        for label in labels:
            w0 = scalars.setdefault((recipe, label), np.empty(0))
            sets.setdefault(
                (recipe, label, pure),
                WindowSet(w0, *(np.empty(0, complex) for _ in range(2 * pure))),
            )
        own = tuple(sets[recipe, label, pure] for label in labels)
        windows[name][role] = distinct.setdefault(own, BandWindows(own, str(len(distinct))))
    fields = tuple(layout.fields.values())
    return Design(
        layout.grid, bands, layout.lmax_signal, config.formalisms, fields, tuple(windows.values())
    )


def _streaming(layout: Layout, components: int, lmax: int) -> float:
    """One pass of ring transforms, and the blocks of multipoles in flight."""
    ring_transforms = fourier_bytes(layout.grid, components, lmax) / pass_count(
        layout.grid, components, lmax
    )
    return ring_transforms + 40 * components * BLOCK_SIZE * lmax


def _input_bytes(layout: Layout) -> float:
    total = 8.0 * layout.grid.size
    for mask in {id(mask): mask for mask in layout.masks.values()}.values():
        own_pixels = mask.grid.pixels is not layout.grid.pixels
        total += 8 * mask.grid.size * (own_pixels + (mask.weights is not None))
    for name, settings in layout.config.maps.items():
        noise = settings.noise
        noise_arrays = 0 if noise is None else 6 if noise.covariance else 2 if noise.hits else 0
        total += layout.grid.size * (BYTES_PER_VALUE[layout.fields[name]] + 2 + 8 * noise_arrays)
    return total


def _window_work(layout: Layout) -> float:
    grid, work = layout.grid, [0.0]
    for (name, role), mask in layout.masks.items():
        window, size = layout.config.window(name, role)[1], mask.grid.size
        if isinstance(window, OptimalWindow):
            lmax = layout.bands.top + layout.lmax_signal
            harmonics = fourier_bytes(mask.grid, 5, lmax) + 40 * lmax**2
            work.append(320 * size + harmonics / copies_that_fit(mask.grid))
        if role in PURE_ROLES and getattr(window, "kind", "") != "optimal":
            work.append(
                8 * grid.band_limit**2 + fourier_bytes(grid, 2, grid.band_limit) + 16 * size
            )
    return max(work)


def _realisation_work(layout: Layout, design: Design, count: int) -> float:
    top, signal = design.bands.top, layout.lmax_signal
    maps = layout.grid.size * sum(BYTES_PER_VALUE[fields] for fields in design.fields)
    fixed, varying = split_modes(design)
    analysis = _streaming(layout, ModeStream(list(design.modes), 0).components, top)
    analysis += 8 * top**2 * len(fixed) * bool(varying)
    probes = layout.config.covariance.probes
    if not (count or probes or layout.config.simulations.mock_data):
        return analysis
    drawing = 24 * signal**2 + fourier_bytes(layout.grid, 2, signal) + maps + 16 * layout.grid.size
    work = max(drawing, analysis + maps)
    size = min(batch.batch_size(design), count)
    if size >= batch.SMALLEST_BATCH:
        work = max(work, size * batch.bytes_per_realisation(design))
    if probes:
        points = sum(len(pair.spectra) for pair in design.pairs) * len(design.bands)
        gradients = max(gradient_bytes(design, formalism) for formalism in design.formalisms)
        work = max(work, gradients + drawing + 24 * points**2)
    return work


def estimate_memory(layout: Layout, design: Design, count: int) -> Estimate:
    config, grid, bands = layout.config, layout.grid, layout.bands
    sets = {id(s): s for roles in design.windows for w in roles.values() for s in w.sets}.values()
    windows = {id(w): w.itemsize * grid.size for s in sets for w in s.terms.values()}

    kernels = coupling.kernels_needed(design)
    plan = coupling.CouplingPlan(grid, bands, layout.lmax_signal, kernels)
    counts = [components.count for components in plan.components.values()]
    spectra = 8 * plan.window_lmax * sum(n**2 for n in counts)
    rows = len(bands) + (layout.lmax + 1) * config.coupling.write_unbinned
    row_bytes = 8 * (layout.lmax_signal + 1)
    kernel_bytes = (
        rows
        * row_bytes
        * sum(
            2 if k.first.sets[0].w1 is not None or k.second.sets[0].w1 is not None else 1
            for k in kernels
        )
    )
    quadrature = 1.5 * kernel_bytes + min(coupling.CHUNK_BYTES, 2 * kernel_bytes)
    any_rank = max(
        _window_work(layout),
        spectra + max(_streaming(layout, max(counts), plan.window_lmax), quadrature),
        kernel_bytes + _realisation_work(layout, design, count),
    )

    labels = [len(pair.spectra) for pair in design.pairs]
    points = sum(labels) * bands.reported_count
    matrices = (config.theory is not None) + (count > 1) + 5 * bool(config.covariance.probes)
    inverses = 8 * len(design.formalisms) * sum(labels) * 3 * len(bands) ** 2
    band_windows = (max(labels) ** 2 + 3 * max(labels)) * len(bands) * row_bytes
    results = 8 * points * (points * matrices + count * (len(design.formalisms) + 1))
    output = kernel_bytes + inverses + results + max(band_windows, FIGURES * config.plots)
    return Estimate(_input_bytes(layout) + sum(windows.values()), any_rank, output)


def check_memory(layout: Layout, count: int, ranks_on_node: int) -> None:
    """Log the plan, and refuse a job that cannot fit."""
    design = outline_design(layout)
    estimate = estimate_memory(layout, design, count)
    window_sets = {id(s) for roles in design.windows for w in roles.values() for s in w.sets}
    log.info(
        "  plan: %d map(s), %d pair(s), %s; %d window set(s) on %d rings; %d realisations, %d "
        "probes",
        len(design.fields),
        len(design.pairs),
        ", ".join(design.formalisms),
        len(window_sets),
        len(layout.grid.rings.theta),
        count,
        layout.config.covariance.probes,
    )
    log.info(
        "  memory: about %.2f GB a rank, of which %.2f GB are shared; %.2f GB for a node's %d "
        "rank(s)",
        estimate.per_rank / 1e9,
        estimate.shared / 1e9,
        estimate.per_node(ranks_on_node) / 1e9,
        ranks_on_node,
    )
    remedy = "Ask for more memory, or lower `nside`, `lmax_signal` or the number of bands"
    if any(mode.windows.varies for mode in design.modes):
        remedy += ", or raise `windows.pure.bands_per_set`"
    if ranks_on_node > 1:
        remedy += ", or use fewer ranks a node with more threads each"
    require_memory(estimate.per_node(ranks_on_node), ranks_on_node, f"{remedy}.")
