"""Whole runs from Python, and their results."""

import inspect
import warnings
from pathlib import Path
from typing import TYPE_CHECKING

from xpure.errors import InputError
from xpure.inputs.settings import ConfigSource, load_config
from xpure.journal import Journal, listening
from xpure.outputs.tables.files import read_results
from xpure.pipeline.inferring import infer_in_memory
from xpure.pipeline.running import Options, run_in_memory, run_into_folder
from xpure.records.results import Results

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def _check_threads(threads: int | None) -> None:
    if threads is not None and threads < 1:
        raise InputError(f"`threads` is {threads}. Use 1 or more, or None for all cores allowed.")


def _journal(progress: bool) -> Journal:
    """Return a log whose warnings go through `warnings`, from the user's own line."""
    caller = inspect.stack(context=0)[2]

    def warn(text: str) -> None:
        warnings.warn_explicit(text, UserWarning, caller.filename, caller.lineno)

    return Journal(is_root=True, prints=progress, warn=warn)


def run(
    config: ConfigSource,
    *,
    output: str | Path | None = None,
    threads: int | None = None,
    overwrite: bool = False,
) -> Path:
    """Do what `xpure run` does, for a YAML file or a mapping, and return the output folder.

    Paths in a mapping count from the working folder. Under mpirun, every rank calls this.
    Raises InputError for a bad config or input.
    """
    _check_threads(threads)
    return run_into_folder(config, Options(output=output, threads=threads, overwrite=overwrite))


def analyse(config: ConfigSource, *, threads: int | None = None, progress: bool = False) -> Results:
    """Do the whole job in memory, for a config in which an array may stand wherever a file does.

    HEALPix arrays are RING, COSMO and uK unless keys say otherwise. This writes no file, and prints
    the log only with `progress`; warnings go through `warnings`. Under mpirun, each rank that
    calls it runs a job of its own. Raises InputError for a bad config or input.
    """
    _check_threads(threads)
    with listening(_journal(progress)) as journal:
        return run_in_memory(load_config(config, arrays=True), journal, threads, quiet=not progress)


def infer(
    results: Results, config: ConfigSource | None = None, *, progress: bool = False
) -> Results:
    """Return the results with their error bars, null tests, angles and fit made again.

    `config` is a mapping or a YAML file of the keys to change, such as {"fit": {"lmin": 50}}. This
    reads no map, writes no file, and leaves `results` as they are. Raises InputError for a key that
    would change the band powers.
    """
    if not isinstance(results, Results):
        raise InputError("`results` should come from xpure.analyse, or from xpure.load(folder).")
    with listening(_journal(progress)) as journal:
        return infer_in_memory(results, config, journal)


def load(folder: str | Path) -> Results:
    """Read the results in the output folder of a run, by this or any earlier release."""
    return read_results(Path(folder).expanduser().absolute())


def figure(results: Results, kind: str = "spectra", *subject: str) -> "Figure":
    """Draw a figure of the report. A notebook shows it as it is, and `savefig` writes it.

    The kinds "spectra" and "errors" take one map, two maps or a group of splits; "transfer" takes
    one or two maps, "windows" a map, "grid" a spectrum, "correlation", "nulls" and "fit" a
    formalism, and "noise" nothing. The default is the first there is.
    """
    from xpure.outputs.report.figures import draw_figure  # matplotlib is slow to import

    return draw_figure(results, kind, subject)


def report(results: Results, path: str | Path) -> None:
    """Write the report: one self-contained HTML page."""
    from xpure.outputs.report.page import write_report

    write_report(results, Path(path).expanduser(), Path(path).stem)
