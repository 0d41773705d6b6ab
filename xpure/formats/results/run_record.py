"""run.json: which run owns an output folder, and what it had to say."""

import json
from dataclasses import asdict, dataclass, field
from pathlib import Path

from xpure.formats.atomic import write_text
from xpure.formats.results.fits_tables import FORMAT_VERSION

RECORD = "run.json"


@dataclass
class Record:
    """What run.json says of the run that owns a folder.

    `fingerprint` is a hash of its measuring keys and inputs, and `settings` of those keys alone.
    Format 1 has neither. `run_id` is the fingerprint, unless the folder began in that format.
    """

    run_id: str
    realisations: int
    probes: int
    has_results: bool = False
    inputs: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    simulation_files: list[str] = field(default_factory=list)
    window_files: list[str] = field(default_factory=list)
    format: int = FORMAT_VERSION
    fingerprint: str = ""
    settings: str = ""
    inference_warnings: list[str] = field(default_factory=list)


def read_record(folder: Path) -> Record | None:
    """Read a folder's run.json. Return None if it is absent or damaged."""
    try:
        return Record(**json.loads((folder / RECORD).read_text(encoding="utf-8")))
    except (OSError, ValueError, TypeError):
        return None


def write_record(folder: Path, record: Record) -> None:
    """Write a folder's run.json."""
    write_text(folder / RECORD, json.dumps(asdict(record), indent=1) + "\n")
