"""The output folder, and the guard against losing the results of another config."""

import logging
import os
import shutil
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

from xpure.digest import digest
from xpure.errors import InputError
from xpure.formats.atomic import remove_abandoned, write_text
from xpure.formats.results.run_record import Record, read_record, write_record
from xpure.names import FOLDERS
from xpure.outputs.exports import sacc as sacc_exports
from xpure.outputs.tables.files import product_paths
from xpure.records.survey import Survey
from xpure.tasks.cache_upkeep import CACHE_NAME, size_text

log = logging.getLogger(__name__)

STAGING = ".xpure-staging-"
FIGURE_KINDS = ("spectra", "errors", "windows", "correlation", "grid", "nulls", "noise", "transfer")


def _nearest_existing(folder: Path) -> Path:
    return next(path for path in (folder, *folder.parents) if path.exists())


def _check_writable(folder: Path) -> None:
    existing = _nearest_existing(folder)
    if not existing.is_dir() or not os.access(existing, os.W_OK):
        raise InputError(f"cannot write in {existing}. Choose another `output` or `cache`.")


def check_disk(output: Path, written: float, cache: Path, cached: float) -> None:
    """Part of what is `cached` may be there already, so too little room is only a warning."""
    _check_writable(cache)
    log.info("output: %s, about %s", output, size_text(written))
    log.info("cache: %s, up to %s more", cache, size_text(cached))
    places = [_nearest_existing(folder) for folder in (output, cache)]
    together = places[0].stat().st_dev == places[1].stat().st_dev
    for place, needed in zip(places, [written + cached] if together else [written, cached]):
        if needed > (free := shutil.disk_usage(place).free):
            log.warning(
                "this run may write %s, but %s has %s free. Make room (`xpure cache` can), or "
                "choose another `output` or `cache`.",
                size_text(needed), place, size_text(free),
            )  # fmt: skip


def default_cache(output: Path) -> Path:
    """Beside the output, where other runs find it; inside it if that place is not this user's."""
    beside = output.parent / CACHE_NAME
    return beside if os.access(_nearest_existing(beside), os.W_OK) else output / CACHE_NAME


def new_record(survey: Survey, inputs: list[str]) -> Record:
    count, probes = survey.sampling.count, survey.sampling.probes
    stamps = zip(*(e.simulations.stamps[:count] for e in survey.maps.values() if e.simulations))
    files = list(map(digest, stamps))
    return Record(survey.key, count, probes, inputs=inputs, simulation_files=files)


@dataclass(frozen=True)
class OutputFolder:
    """`config` is the resolved text, which was read from `config_path` and names `inputs`."""

    path: Path
    record: Record
    config: str
    config_path: Path | None
    inputs: set[Path]
    overwrite: bool

    def _results(self) -> list[Path]:
        """The files here that a run writes."""
        saved = (read_record(self.path) or self.record).window_files
        names = [f"{name}.fits" for name in product_paths()] + [f"windows/{name}" for name in saved]
        names += [
            "report.html",
            "windows/windows.yaml",
            *(f"{f}/{path}" for f in FOLDERS for path in sacc_exports.PATHS),
        ]
        found = [self.path / name for name in names if (self.path / name).exists()]
        return found + [p for kind in FIGURE_KINDS for p in self.path.glob(f"plots/{kind}_*.png")]

    def _continues(self, earlier: Record) -> bool:
        """Whether only the number of realisations or probes can differ."""
        stamps = zip(earlier.simulation_files, self.record.simulation_files)
        return earlier.run_id == self.record.run_id and all(a == b for a, b in stamps)

    def check(self) -> None:
        """Refuse to run if that would lose something."""
        _check_writable(self.path)
        earlier, own_config = read_record(self.path), self.path / "config.yaml"
        replaced = {path.resolve() for path in self._results()}
        inputs = set(self.inputs)
        if earlier is None and own_config.exists() and self.config_path:
            replaced.add(own_config.resolve())
            inputs.add(self.config_path)
        for path in inputs:
            if path.resolve() in replaced:
                raise InputError(
                    f"the input {path} would be replaced by this run's output. Choose another "
                    "`output`."
                )
        if self.overwrite:
            return
        remedy = "Choose another folder with --output, or replace them with --overwrite."
        if earlier is None:
            if self._results() or own_config.exists():
                raise InputError(f"{self.path} holds files that this run would replace. {remedy}")
        elif earlier.has_results:
            if not self._continues(earlier):
                raise InputError(
                    f"{self.path} holds results of a different config or input. {remedy}"
                )
            if (
                earlier.realisations > self.record.realisations
                or earlier.probes > self.record.probes
            ):
                raise InputError(
                    f"{self.path} holds results from more realisations or probes "
                    f"({earlier.realisations} and {earlier.probes}). {remedy}"
                )

    def _describe(self) -> None:
        write_record(self.path, self.record)
        write_text(self.path / "config.yaml", self.config)

    def claim(self) -> None:
        """Earlier results, and the config that made them, stay until new ones are ready."""
        if not self._results():
            self._describe()

    @contextmanager
    def replacing_results(self) -> Iterator[Path]:
        """Yield a folder to write into. Its files take the place of the old ones at the end."""
        for abandoned in self.path.glob(f"{STAGING}*"):
            shutil.rmtree(abandoned, ignore_errors=True)
        for folder in (self.path, self.path / "plots"):
            remove_abandoned(folder, age=0)
        with tempfile.TemporaryDirectory(prefix=STAGING, dir=self.path) as name:
            staging = Path(name)
            yield staging
            self.check()  # another job may have written here since the start
            earlier = read_record(self.path)
            continues = earlier is not None and self._continues(earlier)
            for path in self._results():
                # These are optional, and still hold at any number of realisations.
                if not (
                    continues and (path.stem == "coupling" or path.parent == self.path / "windows")
                ):
                    path.unlink()
            saved = [path.name for path in staging.glob("windows/*.fits")]
            self.record.window_files = sorted(
                saved or (earlier.window_files if earlier and continues else [])
            )
            self.record.has_results = True
            self._describe()
            for path in [path for path in staging.rglob("*") if path.is_file()]:
                target = self.path / path.relative_to(staging)
                target.parent.mkdir(parents=True, exist_ok=True)
                path.replace(target)
