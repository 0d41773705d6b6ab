"""The output files of a run, read back for drawing."""

from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

from xpure.errors import InputError
from xpure.estimator.names import FORMALISM_ROLES
from xpure.formats.result_files import Table, read_extensions

MOST_PAIRS = 10


@dataclass(frozen=True)
class RunFiles:
    folder: Path

    @cached_property
    def formalisms(self) -> list[str]:
        found = [name for name in FORMALISM_ROLES if (self.folder / name / "summary.fits").exists()]
        if not found:
            raise InputError(
                f"{self.folder} holds no results. Give the output folder of a finished run."
            )
        return found

    def read(self, *parts: str) -> dict[str, tuple[Any, dict[str, Any]]]:
        return read_extensions(self.folder.joinpath(*parts))

    @cached_property
    def header(self) -> dict[str, Any]:
        return next(iter(self.read(self.formalisms[0], "summary.fits").values()))[1]

    @cached_property
    def all_tables(self) -> dict[str, dict[str, Table]]:
        """By name and formalism, all columns of each mean of splits and each pair."""
        tables: dict[str, dict[str, Table]] = {}
        for formalism in self.formalisms:
            for file in ("splits.fits", "summary.fits", "spectra.fits"):
                for name, (columns, _) in self.read(formalism, file).items():
                    if "/" not in name:
                        tables.setdefault(name, {}).setdefault(formalism, {}).update(columns)
        return tables

    @property
    def tables(self) -> dict[str, dict[str, Table]]:
        """Those that are drawn. Of many pairs, the maps' own spectra come first."""
        names = list(self.all_tables)
        if len(names) > MOST_PAIRS:
            names.sort(key=lambda name: len(set(name.split("_x_"))))
        return {name: self.all_tables[name] for name in names[:MOST_PAIRS]}
