"""`xpure legacy PROGRAM ...`: the original's programs, under all their names."""

import logging
import sys
from collections.abc import Sequence
from pathlib import Path

from xpure.config.values import suggest
from xpure.errors import InputError
from xpure.formats.text import dump_yaml
from xpure.inputs.settings import load_config
from xpure.legacy import apodize, spectra_programs, translate, window_programs
from xpure.legacy.parameters import Parameters
from xpure.parallel.resources import thread_limit
from xpure.parallel.world import World
from xpure.pipeline.running import choose_threads, job

log = logging.getLogger(__name__)

# Each program, and the other names that it goes by.
NAMES = {
    "apodizemask": ("myapodizemask",),
    "scalar2spin": ("analytical_apodization",),
    "optimalmasks_PCG": ("optimal_apodization_mask",),
    "xpure_create_mll": ("x2pure_create_mll",),
    "xpure": ("x2pure", "xpure_get_spectra"),
    "convert": (),
}
PROGRAMS = {name: program for program, others in NAMES.items() for name in (program, *others)}


def _read_arguments(name: str, words: Sequence[str]) -> tuple[Parameters, str]:
    """Return the parameter file, and the weighting of bands: Dl, or with --cl, Cl."""
    weighting = "Cl" if "--cl" in words else "Dl"
    paths = [word for word in words if word != "--cl"]
    if len(paths) != 1 or paths[0].startswith("-"):
        raise InputError(f"usage: xpure legacy {name} FILE.par [--cl]")
    return Parameters(Path(paths[0])), weighting


def _convert(parameters: Parameters, weighting: str) -> None:
    """Print the YAML configs that do what a parameter file does, once they are checked."""
    if "output_spin0" in parameters:
        raise InputError(
            f"{parameters.path} only makes windows, which a config does in passing: use "
            "`windows.pure` with `kind: analytic` or `kind: optimal`, and `windows.save: true`."
        )
    if "nmaps" in parameters:
        configs = list(translate.spectra_configs(parameters, weighting).values())
    else:
        configs = [
            translate.coupling_config(parameters, k + 1)
            for k in range(translate.set_count(parameters))
        ]
    for settings in configs:
        load_config(settings)
    if len(configs) > 1:
        log.warning(
            "each of the %d window sets is a run of its own: save each YAML document as a file.",
            len(configs),
        )
    sys.stdout.write("---\n".join(map(dump_yaml, configs)))


def _dispatch(name: str, words: Sequence[str], world: World) -> None:
    """Run the program of this name. Those that are serial run on the root alone."""
    program = PROGRAMS[name]
    if program == "convert":
        world.on_root(lambda: _convert(*_read_arguments(name, words)))
        return
    threads = choose_threads(world, None)
    with thread_limit(threads):
        if program == "apodizemask":
            world.on_root(lambda: apodize.apodize(apodize.parse_arguments(words), threads))
            return
        parameters, weighting = world.on_root(lambda: _read_arguments(name, words))
        if program == "scalar2spin":
            world.on_root(lambda: window_programs.scalar_to_spin(parameters, threads))
        elif program == "optimalmasks_PCG":
            window_programs.optimal_masks(parameters, world, threads)
        elif program == "xpure_create_mll":
            spectra_programs.create_matrices(parameters, world, threads)
        else:
            spectra_programs.estimate_spectra(parameters, weighting, world, threads)
        parameters.log_unused()


def run_program(name: str, words: Sequence[str]) -> None:
    """Run one of the original's programs, with the words that follow it on the command line."""
    if name not in PROGRAMS:
        raise InputError(f"there is no legacy program `{name}`. {suggest(name, PROGRAMS)}")
    with job() as (world, _):
        _dispatch(name, words, world)
