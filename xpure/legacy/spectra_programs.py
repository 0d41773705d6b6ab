"""`xpure_create_mll` and `xpure`: the pipeline's own stages, with the original's files."""

import logging
from functools import partial
from pathlib import Path

import numpy as np

from xpure.arrays import Array
from xpure.config.load import load_config
from xpure.estimator.coupling import Kernels
from xpure.estimator.decoupling import Decoupler, coupling_blocks, warn_if_ill_conditioned
from xpure.estimator.design import Design
from xpure.estimator.noise import noise_bias
from xpure.formats.cache import NoCache
from xpure.legacy.files import write_columns
from xpure.legacy.parameters import Parameters
from xpure.legacy.translate import (
    SPECTRA,
    Settings,
    coupling_config,
    set_count,
    spectra_configs,
    window_settings,
)
from xpure.parallel.world import World
from xpure.pipeline.context import Context
from xpure.pipeline.coupling_stage import coupling_kernels, unbinned_design
from xpure.pipeline.driver import read_inputs
from xpure.pipeline.realisations import Part, Sampler
from xpure.pipeline.survey import Survey
from xpure.pipeline.window_stage import build_design

log = logging.getLogger(__name__)

MATRICES = ("TT_TT", "EE_EE", "EE_BB", "BB_BB", "BB_EE", "TE_TE", "TB_TB", "EB_EB")
HYBRID_MATRICES = (*MATRICES, "TB_TE", "BB_EB", "EB_EE", "EB_BB")
MATRICES_OF = {
    "standard": MATRICES,
    "hybrid": HYBRID_MATRICES,
    "pure": (*HYBRID_MATRICES, "TE_TB", "EE_EB"),
}


def _prepare(settings: Settings, context: Context) -> tuple[Survey, Design]:
    survey = context.world.on_root(lambda: read_inputs(load_config(settings), context.world))
    return survey, build_design(survey, context)


def _write_matrices(
    parameters: Parameters, window_set: int, design: Design, kernels: Kernels
) -> None:
    (formalism,), (pair,) = design.formalisms, design.pairs
    for name in MATRICES_OF[formalism]:
        key = f"mllfile_{name}_{window_set}"
        if key in parameters:
            matrix = coupling_blocks(design, kernels, formalism, pair, name[:2])[name[3:]].copy()
            matrix[:2] = matrix[:, :2] = 0
            write_columns(Path(parameters.file(key)), {"VECT": matrix.ravel()}, "ARRAY")
            log.info("wrote %s", parameters.file(key))


def create_matrices(parameters: Parameters, world: World, threads: int) -> None:
    context = Context(world, threads, NoCache())
    configs = world.on_root(
        lambda: [coupling_config(parameters, k + 1) for k in range(set_count(parameters))]
    )
    if not any(key.startswith("mllfile_") for key in parameters.values):
        world.on_root(lambda: parameters.text("mllfile_TT_TT_1"))
    for window_set, settings in enumerate(configs, 1):
        survey, design = _prepare(settings, context)
        by_ell = unbinned_design(design, survey.lmax)
        kernels = coupling_kernels(by_ell, context)
        world.on_root(partial(_write_matrices, parameters, window_set, by_ell, kernels))


def _write_spectra(
    parameters: Parameters,
    suffix: str,
    survey: Survey,
    design: Design,
    kernels: Kernels,
    pseudo: Array,
) -> None:
    (formalism,), bands = design.formalisms, design.bands
    channels = [entry.channel for entry in survey.maps.values()]
    binned = bands.average(pseudo) - noise_bias(design, [channel.noise for channel in channels])
    for pair in design.pairs:
        decoupler = Decoupler(design, kernels, [c.transfer for c in channels], formalism, pair)
        warn_if_ill_conditioned([decoupler])
        ending = f"{suffix}_{pair.first}_{pair.second}.fits"
        columns = {"ell": (bands.ell_min + bands.ell_max) / 2} | dict(
            zip(SPECTRA, decoupler.band_powers(binned))
        )
        write_columns(Path(parameters.file("cellfile") + ending), columns)
        log.info("wrote %s", parameters.file("cellfile") + ending)


def _write_pseudo(prefix: str, window_set: int, design: Design, pseudo: Array) -> None:
    for pair in design.pairs:
        spectra = np.array(design.select(design.formalisms[0], pair, pseudo))
        write_columns(
            Path(f"{prefix}_mask{window_set}_{pair.first}_{pair.second}.fits"),
            dict(zip(SPECTRA, spectra)),
        )


def estimate_spectra(parameters: Parameters, weighting: str, world: World, threads: int) -> None:
    context = Context(world, threads, NoCache())
    world.on_root(lambda: parameters.text("cellfile"))
    configs = world.on_root(lambda: spectra_configs(parameters, weighting))
    for window_set, settings in configs.items():
        survey, design = _prepare(settings, context)
        kernels = coupling_kernels(design, context)
        pseudo = Sampler(survey, design, context, Part()).observed_pseudo_spectra()
        suffix = "" if window_set is None else f"_mask{window_set}"
        world.on_root(partial(_write_spectra, parameters, suffix, survey, design, kernels, pseudo))
        if "pseudofile" not in parameters:
            continue
        write = partial(_write_pseudo, parameters.file("pseudofile"))
        if window_set is not None:
            world.on_root(partial(write, window_set, design, pseudo))
            continue
        # With mask_list, the original still gives every set's pseudo-spectra at all l.
        for k in range(1, set_count(parameters) + 1):
            own = world.on_root(partial(window_settings, parameters, [k]))
            survey, single = _prepare(settings | {"windows": own}, context)
            pseudo = Sampler(survey, single, context, Part()).observed_pseudo_spectra()
            world.on_root(partial(write, k, single, pseudo))
