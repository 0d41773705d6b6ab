"""The config of a finished run, with the changes that `xpure infer` is given."""

import json
import logging
import os
import shlex
from collections.abc import Callable, Iterable, Mapping
from pathlib import Path
from typing import Any

from xpure.config.groups import expand_groups
from xpure.config.inference import InferenceConfig
from xpure.config.parse import parse_config
from xpure.config.schema import Config, MeasurementConfig
from xpure.errors import InputError
from xpure.inputs.settings import (
    RUNNING_KEYS,
    ConfigSource,
    config_keys,
    flattened,
    read_keys,
    source_text,
)
from xpure.sources import Source

log = logging.getLogger(__name__)


def _merged(keys: Mapping[str, Any], changes: Mapping[str, Any]) -> dict[str, Any]:
    """Apply changes key by key, within sections too."""
    merged = dict(keys)
    for key, value in changes.items():
        is_section = isinstance(value, Mapping) and isinstance(keys.get(key), Mapping)
        merged[key] = _merged(keys[key], value) if is_section else value
    return merged


def _measuring(config: Config, name_of: Callable[[Source], str]) -> dict[str, Any]:
    """Return the values of the keys that only a run can change, by their dotted names."""
    left_out = {*InferenceConfig.model_fields, *RUNNING_KEYS}
    keys = config.model_dump(mode="json", exclude=left_out, exclude_none=True, context=name_of)
    keys["covariance"] = config.covariance.model_dump(exclude={"use"}, exclude_none=True)
    return flattened(keys)


def _full_path(source: Source) -> str:
    return os.path.normpath(source_text(source))


def _file_name(source: Source) -> str:
    return Path(source_text(source)).name


def _differences(stored: Config, new: Config, name_of: Callable[[Source], str]) -> dict[str, Any]:
    """Return the new value of each measuring key that differs, with inputs known by `name_of`."""
    before, after = _measuring(stored, name_of), _measuring(new, name_of)
    return {key: after.get(key) for key in after | before if before.get(key) != after.get(key)}


def _key_of(assignment: str) -> str:
    return assignment.partition("=")[0].strip()


def _is_measuring(key: object) -> bool:
    """Say whether a key, or that of a KEY=VALUE, is in a section that only a run can change."""
    return _key_of(str(key)).partition(".")[0] in MeasurementConfig.model_fields


def _refusal(key: str, assignments: Iterable[str], folder: Path | None) -> str:
    """Say that a key needs a run, and with which command."""
    remedy = "Give the whole config to xpure.analyse or xpure.run."
    if folder is not None:
        options = [word for assignment in assignments for word in ("--set", assignment)]
        command = shlex.join(["xpure", "run", str(folder / "config.yaml"), *options])
        remedy = f"Apply it with: {command} --output DIR"
    return (
        f"`{key}` would change the band powers or their covariances, which `xpure infer` takes as "
        f"they are. {remedy}"
    )


def _check_form(changes: object, label: str, overrides: Iterable[str]) -> None:
    """Refuse changes that would otherwise be passed over, or taken for unknown keys."""
    if not isinstance(changes, Mapping):
        raise InputError(f"{label} holds no keys. Give those to change, as in fit: {{lmin: 50}}.")
    if dotted := [key for key in changes if "." in str(key)]:
        raise InputError(
            f"{label} has the key `{dotted[0]}`. Nest it, as in {{'fit': {{'lmin': 50}}}}."
        )
    if "output" in map(_key_of, overrides):
        raise InputError("`xpure infer` does not take the key `output`. Use --output DIR.")


def changed_config(
    stored: Config, source: ConfigSource | None, overrides: Iterable[str], folder: Path | None
) -> Config:
    """Change the keys of inference in the config of the run in a `folder`, and refuse any other.

    The keys of `source` apply first, and then the `overrides`, each KEY=VALUE. A measuring key may
    be given with the value that the run had, so that a whole config will do, even if it has moved.
    """
    changes, label, base = ({}, "--set", Path.cwd()) if source is None else read_keys(source)
    keys, overrides = config_keys(stored), list(overrides)
    _check_form(changes, label, overrides)
    inferring = {key: value for key, value in changes.items() if not _is_measuring(key)}
    assignments = [assignment for assignment in overrides if not _is_measuring(assignment)]
    changed = parse_config(_merged(keys, inferring), label, base, assignments, arrays=False)

    sets_measuring = assignments != overrides
    try:
        all_keys = _merged(keys, expand_groups(changes))
        whole = parse_config(all_keys, label, base, overrides, arrays=True)
    except ValueError as error:
        if sets_measuring:
            key = _key_of(next(filter(_is_measuring, overrides)))
            raise InputError(f"{error} Besides, {_refusal(key, overrides, folder)}") from None
        # A new form of a key may well clash with the run's, so that error would only mislead.
        key = next(filter(_is_measuring, reversed(list(changes))))
        raise InputError(_refusal(key, [f"{key}=VALUE"], folder)) from None

    different = _differences(stored, whole, _full_path)
    if refused := different if sets_measuring else _differences(stored, whole, _file_name):
        key = next(iter(refused))
        given = [f"{key}={json.dumps(different[key])}"] if source else overrides
        raise InputError(_refusal(key, given, folder))
    if different:
        log.warning(
            "the inputs of %s, such as `%s`, lie elsewhere than those of the run. They are taken "
            "to be the same, and are not read.",
            label, next(iter(different)),
        )  # fmt: skip
    return changed
