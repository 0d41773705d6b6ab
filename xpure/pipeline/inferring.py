"""`xpure infer`: the results of a finished run, interpreted again under other keys."""

import logging
import shutil
from collections.abc import Iterable
from dataclasses import replace
from pathlib import Path

from xpure.config.schema import Config
from xpure.errors import InputError
from xpure.formats.results.run_record import Record, read_record
from xpure.inputs.changes import changed_config
from xpure.inputs.format1_model import rebuild_model
from xpure.inputs.identity import settings_key
from xpure.inputs.settings import ConfigSource, config_text, parse_stored_config
from xpure.journal import Journal, listening
from xpure.outputs.tables.files import read_results, write_files
from xpure.outputs.tables.folder import OutputFolder
from xpure.pipeline.interpreting import (
    Plans,
    checked_plans,
    draw,
    interpret_in_memory,
    interpret_into,
)
from xpure.records.results import Results
from xpure.records.tables import creation_cards

log = logging.getLogger(__name__)


def _prepared(
    results: Results, changes: ConfigSource | None, overrides: Iterable[str]
) -> tuple[Results, Config, Plans]:
    """Check the changes. Return the results with their model, the new config, and its plans."""
    if not results.config:
        raise InputError(
            f"{results.folder} has lost its config.yaml, which holds the settings of the run. Put "
            "it back, or write it anew with `xpure run` on the run's config."
        )
    stored = parse_stored_config(results.config, results.folder)
    record = read_record(results.folder) if results.folder else None
    if (
        record
        and record.run_id == results.cards["RUN_ID"]
        and record.settings not in ("", settings_key(stored))
    ):
        raise InputError(
            f"{results.folder}/config.yaml was edited in a key that changes the band powers. Undo "
            f"that, or apply it with: xpure run {results.folder}/config.yaml --output DIR"
        )
    config = changed_config(stored, changes, overrides, results.folder)
    model = results.model or rebuild_model(results, stored)
    cards = {**results.cards, **creation_cards(), "DATA": model.data}
    results = replace(results, model=model, cards=cards, config=config_text(config))
    return results, config, checked_plans(config, model, results.outlines)


def infer_in_memory(results: Results, changes: ConfigSource | None, journal: Journal) -> Results:
    """Return the results as a run with these changes to its config would have given them."""
    results, _, plans = _prepared(results, changes, ())
    return interpret_in_memory(results, plans, journal)


def infer_into_folder(
    source: Path,
    changes: Path | None,
    overrides: Iterable[str],
    output: Path | None,
    *,
    overwrite: bool,
) -> None:
    """Do what `xpure infer` does. Another `output` gets copies of the files that do not change."""
    source = source.expanduser().resolve()
    output = output.expanduser().resolve() if output else source
    with listening(Journal(is_root=True)) as journal:
        before = read_results(source)
        results, config, plans = _prepared(before, changes, overrides)
        results = replace(results, config=config_text(config.model_copy(update={"output": output})))
        cards = before.cards
        record = read_record(source) or Record(
            str(cards["RUN_ID"]), int(cards["NSIMS"]), int(cards["NPROBES"])
        )
        folder = OutputFolder(output, record, results.config, overwrite or output == source)
        folder.check()
        kept: set[Path] = set()
        with folder.replacing_results(kept) as staging:
            journal.keep_in(output / "run.log")
            results = interpret_into(staging, record, results, config, plans, journal)
            changed = {
                p: tables
                for p, tables in results.files.items()
                if tables is not before.files.get(p)
            }
            write_files(changed, results.cards, staging)
            unchanged = results.files.keys() - changed.keys() | (
                {"model"} if before.model else set()
            )
            for name in (f"{path}.fits" for path in unchanged):
                if output == source:
                    kept.add(source / name)
                else:
                    (staging / name).parent.mkdir(exist_ok=True)
                    shutil.copyfile(source / name, staging / name)
        if config.plots:
            draw(results, output)
        log.info("\nResults: %s", output)
