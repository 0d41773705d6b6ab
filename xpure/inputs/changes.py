"""The config of a finished run, with the changes that `xpure infer` is given."""

import json
import os
import shlex
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

from xpure.config.groups import expand_groups
from xpure.config.inference import InferenceConfig
from xpure.config.parse import parse_config
from xpure.config.schema import Config, MeasurementConfig
from xpure.errors import InputError
from xpure.inputs.settings import ConfigSource, config_keys, flattened, read_keys

# Keys that have no bearing on finished results, and that `xpure infer` passes over.
IGNORED = ("output", "cache", "parallel")


def _merged(keys: Mapping[str, Any], changes: Mapping[str, Any]) -> dict[str, Any]:
    """Apply changes key by key, within sections too."""
    merged = dict(keys)
    for key, value in changes.items():
        is_section = isinstance(value, Mapping) and isinstance(keys.get(key), Mapping)
        merged[key] = _merged(keys[key], value) if is_section else value
    return merged


def _measuring(config: Config) -> dict[str, Any]:
    """Return the values of the keys that only a run can change, by their dotted names."""
    left_out = {*InferenceConfig.model_fields, *IGNORED}
    keys = {key: value for key, value in config_keys(config).items() if key not in left_out}
    values = {
        k: os.path.normpath(v) if isinstance(v, str) else v for k, v in flattened(keys).items()
    }
    return values | {"covariance.probes": config.covariance.probes}


def _refusal(key: str, assignment: str, folder: Path | None) -> InputError:
    """Say that a key needs a run, and with which command."""
    remedy = "Give the whole config to xpure.analyse or xpure.run."
    if folder is not None:
        command = shlex.join(["xpure", "run", str(folder / "config.yaml"), "--set", assignment])
        remedy = f"Apply it with: {command} --output DIR"
    return InputError(
        f"`{key}` would change the band powers or their covariances, which `xpure infer` takes as "
        f"they are. {remedy}"
    )


def changed_config(
    stored: Config, source: ConfigSource | None, overrides: Iterable[str], folder: Path | None
) -> Config:
    """Change the keys of inference in the config of the run in a `folder`, and refuse any other.

    The keys of `source` apply first, and then the `overrides`, each KEY=VALUE. A measuring key may
    be given with the value that the run had, so that a whole config will do.
    """
    changes, label, base = ({}, "--set", Path.cwd()) if source is None else read_keys(source)
    if not isinstance(changes, Mapping):
        raise InputError(f"{label} holds no keys. Give those to change, as in fit: {{lmin: 50}}.")
    keys, overrides = config_keys(stored), list(overrides)

    def is_measuring(key: object) -> bool:
        return (
            str(key).partition("=")[0].partition(".")[0].strip() in MeasurementConfig.model_fields
        )

    inferring = {key: value for key, value in changes.items() if not is_measuring(key)}
    assignments = [assignment for assignment in overrides if not is_measuring(assignment)]
    changed = parse_config(_merged(keys, inferring), label, base, assignments, arrays=False)
    try:
        whole = parse_config(
            _merged(keys, expand_groups(changes)), label, base, overrides, arrays=True
        )
    except ValueError:  # a new form of a key may well clash with the run's
        given = [f"{key}=VALUE" for key in changes] + overrides
        assignment = next(filter(is_measuring, reversed(given)))
        raise _refusal(assignment.partition("=")[0], assignment, folder) from None
    before, after = _measuring(stored), _measuring(whole)
    for key in after | before:
        if before.get(key) != after.get(key):
            raise _refusal(key, f"{key}={json.dumps(after.get(key))}", folder)
    return changed
