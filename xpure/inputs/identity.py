"""The hash by which an output folder knows its run.

It is of the keys that change the band powers, and of what was read. No computed value enters, so it
is the same on any machine, under any version of NumPy, and in every later release. Nor does a path,
so files may move.
"""

import hashlib
import pickle
from collections.abc import Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from xpure.config.inference import InferenceConfig
from xpure.config.schema import Config
from xpure.digest import digest
from xpure.formats.maps.map_file import MapFile
from xpure.inputs.settings import RUNNING_KEYS, input_sources, parse_stored_config
from xpure.sources import InMemory, Source, StokesSource
from xpure.sphere.distributed.team import Team

# Keys that change how a run goes, what it writes, or how it is interpreted, but no band power.
NOT_MEASURING: Any = {
    **dict.fromkeys((*RUNNING_KEYS, *InferenceConfig.model_fields), True),
    "coupling": {"write_unbinned"},
    "windows": {"save"},
    "simulations": {"count"},
}


def settings_key(config: Config) -> str:
    """Hash the measuring keys of a resolved config. Those at their defaults count as absent."""
    keys = config.model_dump(exclude=NOT_MEASURING, exclude_defaults=True, context=lambda _: "path")
    return digest({key: value for key, value in keys.items() if value != {}})


def stored_settings_key(folder: Path) -> str | None:
    """Hash the measuring keys in a folder's config.yaml. Return None if it cannot be read."""
    with suppress(OSError, ValueError):
        text = (folder / "config.yaml").read_text(encoding="utf-8")
        return settings_key(parse_stored_config(text, folder))
    return None


def _files_of(source: StokesSource) -> tuple[Source, ...]:
    return source if isinstance(source, tuple) else (source,)


def _whole(source: Source) -> str | None:
    """Hash all that a file or an array holds. A pattern of files holds nothing."""
    if isinstance(source, InMemory):
        items = source.values if isinstance(source.values, list | tuple) else [source.values]
        return hashlib.sha256(pickle.dumps(list(map(np.asarray, items)))).hexdigest()
    if not source.is_file():
        return None
    with source.open("rb") as stream:
        return hashlib.file_digest(stream, "sha256").hexdigest()


@dataclass
class Ledger:
    """What a `team` has read. An input that is not noted here counts with all of its bytes.

    That suits small tables, and files that are converted. Large files are noted, so that only the
    part that a run uses is hashed.
    """

    team: Team
    hashes: set[str] = field(default_factory=set)
    noted: set[Source] = field(default_factory=set)
    converted: list[Source] = field(default_factory=list)

    def note(self, sources: Iterable[StokesSource | None], *values: object) -> None:
        """Let some values stand for these inputs."""
        self.hashes.add(digest(values))
        self.noted.update(file for source in sources if source for file in _files_of(source))

    def note_maps(self, file: MapFile, maps: Sequence[np.ndarray]) -> None:
        """Let the maps that were read stand for a file. With none, it counts whole."""
        if maps:
            self.note([file.source], file.key, file.sphere.size, file.frame, self.team.parted(maps))
        else:
            self.converted += _files_of(file.source)

    def fingerprint(self, config: Config) -> str:
        """Hash the resolved config and all that was read for it. All members call it."""
        named = [source for source in input_sources(config) if source not in self.noted]
        sources = dict.fromkeys(named + self.converted) if self.team.leads else {}
        wholes = {source: _whole(source) for source in sources}
        in_order = [wholes.get(source) for source in named]
        others = sorted(str(wholes.get(source)) for source in set(self.converted))
        key = digest(settings_key(config), sorted(self.hashes), in_order, others)
        return self.team.from_lead(key)
