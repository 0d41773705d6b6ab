"""`xpure infer`: the results of a finished run, interpreted again under other keys."""

import logging
import shutil
from collections.abc import Iterable
from dataclasses import replace
from pathlib import Path

from xpure.config.schema import Config
from xpure.errors import InputError
from xpure.formats.results.run_record import Record, read_record
from xpure.inference.plan import plan_inference
from xpure.inputs.analysis.weighing import check_weights_for_fit
from xpure.inputs.changes import changed_config
from xpure.inputs.format1_model import rebuild_model, within_reach
from xpure.inputs.identity import settings_key
from xpure.inputs.settings import ConfigSource, config_text, parse_stored_config
from xpure.journal import Journal, listening
from xpure.outputs.exports import sacc
from xpure.outputs.tables.files import read_results, write_files
from xpure.outputs.tables.folder import OutputFolder
from xpure.pipeline.interpreting import checked_plans, draw, interpret_in_memory, interpret_into
from xpure.records.results import Results
from xpure.records.tables import creation_cards

log = logging.getLogger(__name__)


def _stored_config(results: Results) -> Config:
    """Return the config that made some results, or refuse one that is lost or edited."""
    folder = results.folder
    if not results.config:
        raise InputError(
            f"{folder} has lost its config.yaml, which holds the settings of the run. Put it back, "
            "or write it anew with `xpure run` on the run's config."
        )
    config = parse_stored_config(results.config, folder)
    has_samples = (
        config.simulations.count in (None, results.cards["NSIMS"])
        and config.covariance.least_probes == results.cards["NPROBES"]
        and config.covariance.wanted_precision == results.cards.get("PROBEPRE")
    )
    if not has_samples or results.settings_key not in ("", settings_key(config)):
        raise InputError(
            f"{folder}/config.yaml was edited in a key that only a run can change. Undo that, "
            f"or apply it with: xpure run {folder}/config.yaml --output DIR"
        )
    return config


def infer_in_memory(results: Results, changes: ConfigSource | None, journal: Journal) -> Results:
    """Return the results as a run with these changes to its config would have given them."""
    stored = _stored_config(results)
    config = changed_config(stored, changes, (), results.folder)
    model = results.model or rebuild_model(results, stored)
    plans = plan_inference(config, model, results.outlines)
    results = replace(results, model=model, config=config_text(config))
    return interpret_in_memory(results, plans, journal)


def _copy(files: Iterable[Path], source: Path, target: Path) -> None:
    """Copy some files from within one folder to the same places within another."""
    for file in files:
        copy = target / file.relative_to(source)
        copy.parent.mkdir(parents=True, exist_ok=True)
        shutil.copyfile(file, copy)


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
        stored = _stored_config(before)
        asked = changed_config(stored, changes, overrides, source)
        model = before.model or rebuild_model(before, stored)
        config = within_reach(asked, stored, model)
        plans = checked_plans(config, model, before.outlines, int(before.cards["NSIMS"]))
        if config.fit != stored.fit:
            check_weights_for_fit(config, model)

        cards = {**before.cards, **creation_cards(), "DATA": model.data}
        text = config_text(asked.model_copy(update={"output": output}))
        results = replace(before, model=model, cards=cards, config=text)
        record = read_record(source)
        record = record or Record(str(cards["RUN_ID"]), int(cards["NSIMS"]), int(cards["NPROBES"]))
        folder = OutputFolder(output, record, text, overwrite or output == source)
        folder.check()

        unchanged = {source / "model.fits", source / "windows" / "windows.yaml"}
        unchanged |= {source / "windows" / name for name in record.window_files}
        if config != asked:  # then the warnings about what stays as it is stay too
            results = replace(results, inference_warnings=())
        if config.sacc != asked.sacc:
            unchanged |= {
                source / name / path for name in results.formalisms for path in sacc.PATHS
            }
        with folder.replacing_results(kept=unchanged) as staging:
            journal.keep_in(output / "run.log")
            results = interpret_into(staging, record, results, config, plans, journal)
            if config.fit != asked.fit:
                fits = [path for path in before.files if path.endswith(("/fit", "/best_fit"))]
                results = replace(
                    results, files={**results.files, **{p: before.files[p] for p in fits}}
                )
            for path, tables in results.files.items():
                if tables is before.files.get(path):
                    unchanged.add(source / f"{path}.fits")
                else:
                    write_files({path: tables}, cards, staging)
            if output != source:
                _copy(filter(Path.exists, unchanged), source, staging)
        if config.plots:
            draw(results, output)
        log.info("\nResults: %s", output)
