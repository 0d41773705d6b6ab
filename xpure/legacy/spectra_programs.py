"""`xpure_create_mll` and `xpure`: the pipeline's own results, in the original's files."""

import logging
from collections.abc import Callable
from functools import partial
from pathlib import Path

from xpure.inputs.settings import load_config
from xpure.legacy.files import write_columns
from xpure.legacy.parameters import Parameters
from xpure.legacy.translate import (
    Settings,
    coupling_config,
    set_count,
    spectra_configs,
    window_settings,
)
from xpure.names import AUTO_SPECTRA
from xpure.parallel.world import World
from xpure.pipeline.loading import load_inputs
from xpure.records.results import Results
from xpure.records.survey import Wanted
from xpure.stages.sequence import measure
from xpure.tasks.context import Context

log = logging.getLogger(__name__)

MATRICES = ("TT_TT", "EE_EE", "EE_BB", "BB_BB", "BB_EE", "TE_TE", "TB_TB", "EB_EB")
HYBRID_MATRICES = (*MATRICES, "TB_TE", "BB_EB", "EB_EE", "EB_BB")
MATRICES_OF = {
    "standard": MATRICES,
    "hybrid": HYBRID_MATRICES,
    "pure": (*HYBRID_MATRICES, "TE_TB", "EE_EB"),
}


def _run(
    settings: Settings,
    wanted: Wanted,
    world: World,
    threads: int,
    *writers: Callable[[Results], None],
) -> None:
    config = world.on_root(lambda: load_config(settings))
    results = measure(load_inputs(config, Context(threads, world), wanted).for_all_teams())
    world.root_only(lambda: [write(results) for write in writers if results])


def _write_matrices(parameters: Parameters, window_set: int, results: Results) -> None:
    (formalism,) = results.formalisms
    for name in MATRICES_OF[formalism]:
        key = f"mllfile_{name}_{window_set}"
        if key in parameters:
            matrix = results.coupling(formalism, "0", pseudo=name[:2], true=name[3:])
            matrix[:2] = matrix[:, :2] = 0
            write_columns(Path(parameters.file(key)), {"VECT": matrix.ravel()}, "ARRAY")
            log.info("wrote %s", parameters.file(key))


def create_matrices(parameters: Parameters, world: World, threads: int) -> None:
    """Do what `xpure_create_mll` does: write the unbinned coupling of each set of windows."""
    configs = world.on_root(
        lambda: [coupling_config(parameters, k + 1) for k in range(set_count(parameters))]
    )
    if not any(key.startswith("mllfile_") for key in parameters.values):
        world.on_root(lambda: parameters.text("mllfile_TT_TT_1"))
    for window_set, settings in enumerate(configs, 1):
        write = partial(_write_matrices, parameters, window_set)
        _run(settings, Wanted.UNBINNED_COUPLING, world, threads, write)


def _write_spectra(prefix: str, results: Results) -> None:
    for a, b in results.pairs:
        table, path = results.spectra(results.formalisms[0], a, b), f"{prefix}_{a}_{b}.fits"
        write_columns(Path(path), {"ell": table["ELL"]} | {s: table[s] for s in AUTO_SPECTRA})
        log.info("wrote %s", path)


def _write_pseudo(prefix: str, results: Results) -> None:
    for a, b in results.pairs:
        table = results.pseudo_spectra(results.formalisms[0], a, b)
        write_columns(Path(f"{prefix}_{a}_{b}.fits"), {s: table[s] for s in AUTO_SPECTRA})


def estimate_spectra(parameters: Parameters, weighting: str, world: World, threads: int) -> None:
    """Do what the program `xpure` does: write band powers, and pseudo-spectra if asked."""
    cells = world.on_root(lambda: parameters.file("cellfile"))
    pseudo = parameters.file("pseudofile") if "pseudofile" in parameters else None
    configs = world.on_root(lambda: spectra_configs(parameters, weighting))
    for window_set, settings in configs.items():
        suffix = "" if window_set is None else f"_mask{window_set}"
        writers = [partial(_write_spectra, cells + suffix)]
        if pseudo and suffix:
            writers.append(partial(_write_pseudo, pseudo + suffix))
        _run(settings, Wanted.BAND_POWERS, world, threads, *writers)
        if not pseudo or suffix:
            continue
        # With mask_list, the original still gives every set's pseudo-spectra at all l.
        for k in range(1, set_count(parameters) + 1):
            single = settings | {
                "windows": world.on_root(partial(window_settings, parameters, [k]))
            }
            _run(single, Wanted(0), world, threads, partial(_write_pseudo, f"{pseudo}_mask{k}"))
