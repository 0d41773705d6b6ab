"""The output folder, and the guard against losing the results of another config."""

import os
import shutil
import tempfile
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from xpure.config.load import config_text
from xpure.errors import InputError
from xpure.estimator.names import FORMALISM_ROLES
from xpure.formats.atomic import remove_abandoned, write_text
from xpure.formats.cache import digest
from xpure.formats.run_record import Record, read_record, write_record
from xpure.pipeline.survey import Survey, channel_digest

STAGING = ".xpure-staging-"
CACHE_NAME = "xpure-cache"
FORMALISM_FILES = (
    "spectra", "pseudo_spectra", "bandpower_windows", "simulations", "summary", "covariance",
    "coupling", "splits", "split_windows", "split_covariance", "null_tests", "rotation", "sacc",
)  # fmt: skip
# Keys that change where or whether something is written, but no number.
PRESENTATION = {
    "output": True,
    "cache": True,
    "plots": True,
    "sacc": True,
    "coupling": True,
    "windows": {"save"},
    "simulations": {"count"},
    "covariance": {"probes"},
}


def _paths(value: Any) -> Iterator[Path]:
    if isinstance(value, Path):
        yield value
    elif isinstance(value, Mapping | tuple):
        for item in value.values() if isinstance(value, Mapping) else value:
            yield from _paths(item)


def _without_paths(value: Any) -> Any:
    if isinstance(value, Mapping):
        return {key: _without_paths(item) for key, item in value.items()}
    if isinstance(value, tuple):
        return [_without_paths(item) for item in value]
    return "path" if isinstance(value, Path) else value


def _stamp(path: Path) -> tuple[str, int, int]:
    """Stands for the contents of a simulation, which is read only when its turn comes."""
    return path.name, path.stat().st_size, path.stat().st_mtime_ns


def run_id(survey: Survey) -> str:
    """A hash of the settings and of what was read, so that moving a file changes nothing."""
    settings = survey.config.model_dump(exclude=PRESENTATION, exclude_defaults=True)  # type: ignore[arg-type]
    settings = {key: value for key, value in settings.items() if value != {}}
    contents: list[Any] = [survey.grid.pixels, survey.bands.edges, survey.sky]
    for entry in survey.maps.values():
        masks = {id(mask): (mask.grid.pixels, mask.weights) for mask in entry.masks.values()}
        windows = {id(s): s.terms for sets in entry.file_windows.values() for s in sets}
        contents += [
            channel_digest(entry.channel),
            channel_digest(entry.simulated),
            entry.observed and (entry.observed.t, entry.observed.p),
            list(masks.values()),
            list(windows.values()),
            [_stamp(path) for path in entry.noise_files],
        ]
    return digest(_without_paths(settings), contents)


def default_cache(output: Path) -> Path:
    """Beside the output, where other runs find it; inside it if that place is not this user's."""
    beside = output.parent / CACHE_NAME
    existing = next(path for path in (beside, *beside.parents) if path.exists())
    return beside if os.access(existing, os.W_OK) else output / CACHE_NAME


class OutputFolder:
    def __init__(self, survey: Survey, config_path: Path | None, overwrite: bool) -> None:
        assert survey.config.output is not None
        self.path, self.config = survey.config.output, survey.config
        self.config_path, self.overwrite = config_path, overwrite
        self.record = Record(run_id(survey), survey.count, survey.config.covariance.probes)
        files = zip(*(entry.simulation_files[: survey.count] for entry in survey.maps.values()))
        self.record.simulation_files = [digest([_stamp(path) for path in sky]) for sky in files]

    def _results(self) -> list[Path]:
        """The files here that a run writes."""
        names = [f"{f}/{name}.fits" for f in FORMALISM_ROLES for name in FORMALISM_FILES]
        names += ["report.html", "theory.fits", "window_previews.fits", "windows/windows.yaml"]
        patterns = [
            f"plots/{kind}*.png" for kind in ("spectra_", "errors_", "windows_", "correlation_")
        ]
        names += [
            f"windows/{name}" for name in (read_record(self.path) or self.record).window_files
        ]
        found = [self.path / name for name in names if (self.path / name).exists()]
        return found + [path for pattern in patterns for path in self.path.glob(pattern)]

    def _continues(self, earlier: Record) -> bool:
        """Whether only the number of realisations or probes can differ."""
        stamps = zip(earlier.simulation_files, self.record.simulation_files)
        return earlier.run_id == self.record.run_id and all(a == b for a, b in stamps)

    def check(self) -> None:
        """Refuse to run if that would lose something."""
        for folder in (self.path, self.config.cache or self.path):
            existing = next(path for path in (folder, *folder.parents) if path.exists())
            if not existing.is_dir() or not os.access(existing, os.W_OK):
                raise InputError(f"cannot write in {existing}. Choose another `output` or `cache`.")
        earlier, own_config = read_record(self.path), self.path / "config.yaml"
        replaced = {path.resolve() for path in self._results()}
        inputs = set(_paths(self.config.model_dump(exclude={"output", "cache"})))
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
        write_text(self.path / "config.yaml", config_text(self.config))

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
                target.parent.mkdir(exist_ok=True)
                path.replace(target)
