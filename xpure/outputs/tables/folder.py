"""The output folder, and the guard against losing the results of another config."""

import logging
import os
import shutil
import tempfile
from collections.abc import Container, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path

from xpure.digest import digest
from xpure.errors import InputError
from xpure.formats.atomic import remove_abandoned, write_text
from xpure.formats.results.run_record import Record, read_record, write_record
from xpure.names import FORMALISMS
from xpure.outputs.exports import sacc
from xpure.outputs.figure_kinds import FIGURES
from xpure.outputs.tables.files import FILE_PATHS, read_results
from xpure.outputs.tables.format1 import reproduces
from xpure.records.results import Results
from xpure.records.survey import Survey
from xpure.sources import Source
from xpure.tasks.cache_upkeep import CACHE_NAME, size_text

log = logging.getLogger(__name__)

STAGING = ".xpure-staging-"


def _nearest_existing(folder: Path) -> Path:
    return next(path for path in (folder, *folder.parents) if path.exists())


def _check_writable(folder: Path) -> None:
    existing = _nearest_existing(folder)
    if not existing.is_dir() or not os.access(existing, os.W_OK):
        raise InputError(f"cannot write in {existing}. Choose another `output` or `cache`.")


def check_disk(output: Path, written: float, cache: Path, cached: float) -> None:
    """Log the room that a run takes. Some may be `cached` already, so too little only warns."""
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
    """Place the cache beside the output, where other runs find it, or inside if it has to be."""
    beside = output.parent / CACHE_NAME
    return beside if os.access(_nearest_existing(beside), os.W_OK) else output / CACHE_NAME


def new_record(survey: Survey, settings: str, inputs: list[str]) -> Record:
    """Describe a run that has no results yet. `settings` is the hash of its measuring keys."""
    count = survey.sampling.count
    stamps = zip(*(e.simulations.stamps[:count] for e in survey.maps.values() if e.simulations))
    return Record(
        run_id=survey.key,
        realisations=count,
        probes=survey.sampling.probes,
        inputs=inputs,
        simulation_files=list(map(digest, stamps)),
        fingerprint=survey.key,
        settings=settings,
    )


@dataclass
class OutputFolder:
    """Where the run of a `record` writes.

    `config` is its resolved text, which was read from `config_path` and names the `inputs`. With
    `may_be_earlier_release`, the folder holds results of format 1 that seem to be of this config.
    """

    path: Path
    record: Record
    config: str
    overwrite: bool
    config_path: Path | None = None
    inputs: Sequence[Source] = ()
    may_be_earlier_release: bool = False

    def _results(self) -> list[Path]:
        """List the files here that a run writes."""
        names = [
            *(f"{path}.fits" for path in FILE_PATHS),
            *(f"{formalism}/{path}" for formalism in FORMALISMS for path in sacc.PATHS),
            *(f"windows/{name}" for name in (read_record(self.path) or self.record).window_files),
            "windows/windows.yaml",
            "report.html",
        ]
        found = [self.path / name for name in names if (self.path / name).exists()]
        return found + [p for kind in FIGURES for p in self.path.glob(f"plots/{kind}_*.png")]

    def _continues(self, earlier: Record) -> bool:
        """Say whether only the samples' number and the keys of inference can differ."""
        is_same = earlier.run_id == self.record.run_id or self.may_be_earlier_release
        if earlier.fingerprint:
            is_same = earlier.fingerprint == self.record.fingerprint
        stamps = zip(earlier.simulation_files, self.record.simulation_files)
        return is_same and all(before == now for before, now in stamps)

    def check(self) -> None:
        """Refuse to run if that would lose something."""
        _check_writable(self.path)
        earlier, stored_config = read_record(self.path), self.path / "config.yaml"
        replaced = {path.resolve() for path in self._results()}
        inputs = {source for source in self.inputs if isinstance(source, Path)}
        if earlier is None and stored_config.exists() and self.config_path:
            replaced.add(stored_config.resolve())
            inputs.add(self.config_path)
        for path in inputs:
            if path.resolve() in replaced:
                raise InputError(
                    f"the input {path} would be replaced by this run's output. Choose another "
                    "`output`."
                )
        if self.overwrite or (earlier and not earlier.has_results):
            return
        remedy = "Choose another folder with --output, or replace them with --overwrite."
        if earlier is None:
            if self._results() or stored_config.exists():
                raise InputError(f"{self.path} holds files that this run would replace. {remedy}")
        elif not self._continues(earlier):
            raise InputError(f"{self.path} holds results of a different config or input. {remedy}")
        elif earlier.realisations > self.record.realisations or earlier.probes > self.record.probes:
            raise InputError(
                f"{self.path} holds results from more realisations or probes "
                f"({earlier.realisations} and {earlier.probes}). {remedy}"
            )

    def identified(self, results: Results) -> Results:
        """Give new results the id of those here that they continue, or refuse to replace others."""
        earlier = read_record(self.path)
        if self.may_be_earlier_release:
            self.may_be_earlier_release = reproduces(results, read_results(self.path))
        self.check()
        if earlier is not None and self._continues(earlier):
            self.record.run_id = earlier.run_id
        return replace(results, cards={**results.cards, "RUN_ID": self.record.run_id})

    def _describe(self) -> None:
        write_record(self.path, self.record)
        write_text(self.path / "config.yaml", self.config)

    def claim(self) -> None:
        """Mark an empty folder as this run's. Earlier results stay until new ones are ready."""
        if not self._results():
            self._describe()

    @contextmanager
    def replacing_results(self, kept: Container[Path] = ()) -> Iterator[Path]:
        """Yield a folder to write into. At the end, its files replace all here but the `kept`."""
        self.path.mkdir(parents=True, exist_ok=True)
        for abandoned in self.path.glob(f"{STAGING}*"):
            shutil.rmtree(abandoned, ignore_errors=True)
        for folder in (self.path, self.path / "plots"):
            remove_abandoned(folder, age=0)
        with tempfile.TemporaryDirectory(prefix=STAGING, dir=self.path) as name:
            staging = Path(name)
            yield staging
            self.check()  # another job may have written here since the start
            earlier = read_record(self.path)
            continued = earlier if earlier is not None and self._continues(earlier) else None
            for path in self._results():
                # These are optional, and still hold at any number of realisations.
                still_holds = path.stem == "coupling" or path.parent == self.path / "windows"
                if path not in kept and not (continued and still_holds):
                    path.unlink()
            saved = sorted(path.name for path in staging.glob("windows/*.fits"))
            self.record.window_files = saved or (continued.window_files if continued else [])
            self.record.has_results = True
            self._describe()
            for path in [path for path in staging.rglob("*") if path.is_file()]:
                target = self.path / path.relative_to(staging)
                target.parent.mkdir(parents=True, exist_ok=True)
                path.replace(target)
