"""From maps to pseudo-spectra: those of the data at every l, and binned ones of realisations."""

from collections.abc import Sequence
from functools import partial

import numpy as np

from xpure.arrays import Spectra
from xpure.estimator import batch
from xpure.estimator.pseudo import analysis_bytes, data_passes, power_bytes, pseudo_spectra
from xpure.sphere.stokes import Stokes
from xpure.stages.observed import drawing_bytes, map_bytes
from xpure.stages.realisations import MapAnalysis
from xpure.stages.workspaces import Workspace
from xpure.tasks.needs import Needs

STAGE = "observed"


def pseudo_spectra_of(workspace: Workspace, maps: Sequence[Stokes]) -> Spectra:
    """Compute, for the root, the raw C_l (masked field, masked field, l) of one set of maps.

    They are in uK^2, and reach the run's lmax at least. The teams share the orders m.
    """
    survey, design, context = workspace
    lmax = max(survey.lmax, design.bands.top)
    passes = context.peers.mine(data_passes(design, lmax, context.peers.size))
    spectra = pseudo_spectra(design, maps, passes, lmax=lmax, threads=context.threads)
    spectra = np.ascontiguousarray(spectra)
    context.peers.add_up(spectra)
    return spectra


def analysis_of(workspace: Workspace) -> MapAnalysis:
    """Return the step that takes batches of realisations to their binned pseudo-spectra."""
    design = workspace.design
    binned = partial(batch.binned_pseudo_spectra, design, threads=workspace.context.threads)
    return MapAnalysis(design, design.formalisms, design.key, batch.batch_size(design), binned)


def needs(workspace: Workspace) -> Needs:
    """State the memory and disk of the data's pseudo-spectra."""
    survey, design, _ = workspace
    if survey.model.data == "none":
        return Needs()
    spread = analysis_bytes(design)
    if "mock" in survey.model.origins.values():
        spread = map_bytes(design) + max(spread, drawing_bytes(survey))
    columns = len(survey.pairing.pairs.labels) + len(survey.pairs)
    return Needs(
        work=power_bytes(design),
        spread=spread,
        kept=8 * len(design.masked_fields) ** 2 * design.bands.top,
        written=8 * survey.lmax * columns * len(design.formalisms),
        uses_teams=True,
    )
