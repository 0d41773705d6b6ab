"""From YAML or a mapping, with `--set` overrides, to a checked Config."""

import re
from collections.abc import Iterable, Iterator, Mapping
from itertools import count
from pathlib import Path
from typing import Any

import yaml
from pydantic import ValidationError

from xpure import limits
from xpure.config.schema import Config
from xpure.config.values import suggest
from xpure.errors import InputError

WINDOW_KINDS = ("mask", "analytic", "optimal", "optimal_harmonic", "files")
# libyaml is twenty times faster, but PyYAML's own parser explains mistakes better.
FAST_LOADER = getattr(yaml, "CSafeLoader", yaml.SafeLoader)
LONG_TEXT = 20_000  # characters, from which speed comes first
ENTRIES = 4 * limits.BANDS  # of one list or section; no key takes nearly so many


def parse_yaml(text: str, label: str) -> Any:
    """Parse YAML into nested dicts and lists of text. `label` names it in messages.

    Duplicate keys and oversized documents are refused.
    """
    # Text copied from web pages has no-break spaces in its indents and after its colons.
    text = re.sub(r"(?m)^[ \xa0]+|:\xa0", lambda found: found[0].replace("\xa0", " "), text)
    loader = FAST_LOADER if len(text) > LONG_TEXT else yaml.SafeLoader
    try:
        _check_size(yaml.parse(text, loader), label)
        root = yaml.compose(text, loader)
    except yaml.YAMLError as error:
        mark = getattr(error, "problem_mark", None)
        where = f", line {mark.line + 1}" if mark else ""
        problem = getattr(error, "problem", None) or str(error).splitlines()[0]
        remedy = (
            "Indent with spaces." if "\\t" in problem else "Check its indentation and brackets."
        )
        raise InputError(f"{label}{where}: not valid YAML: {problem}. {remedy}") from None
    return None if root is None else _build(root, label, 0, count(1))


def _check_size(events: Iterable[yaml.Event], label: str) -> None:
    """Refuse an oversized document at its first value too many, before any is built."""
    values, entries = 0, [0]  # so far, in each list or section that is open
    for event in events:
        if isinstance(event, yaml.NodeEvent):
            values += 1
            entries[-1] += 1
        if entries[-1] > ENTRIES:
            raise InputError(
                f"{label} has a list or section of more than {ENTRIES} values, which no key "
                "takes. Shorten it, and put tables in files."
            )
        if isinstance(event, yaml.CollectionStartEvent):
            entries.append(0)
        elif isinstance(event, yaml.CollectionEndEvent):
            entries.pop()
        _check_limits(label, len(entries) - 1, values)


def _check_limits(label: str, depth: int, values: int) -> None:
    """Refuse a document that has reached too great a depth, or too many values."""
    if depth > limits.CONFIG_DEPTH:
        raise InputError(f"{label} nests deeper than {limits.CONFIG_DEPTH} levels. Flatten it.")
    if values > limits.CONFIG_VALUES:
        raise InputError(
            f"{label} expands to more than {limits.CONFIG_VALUES} values. "
            "Use fewer aliases, and put long lists in files."
        )


def _build(node: yaml.Node, label: str, depth: int, counter: Iterator[int]) -> Any:
    """Return a node as text, None, a list or a dict.

    `counter` numbers the values that are built, as aliases can make a short document a huge one.
    """
    _check_limits(label, depth, next(counter))
    if isinstance(node, yaml.ScalarNode):
        return None if node.tag.endswith(":null") else node.value
    if isinstance(node, yaml.SequenceNode):
        return [_build(item, label, depth + 1, counter) for item in node.value]
    inherited: dict[str, Any] = {}
    written: dict[str, Any] = {}
    for key, value_node in node.value:
        where = f"{label}, line {key.start_mark.line + 1}"
        if not isinstance(key, yaml.ScalarNode):
            raise InputError(f"{where}: a key must be a plain word.")
        value = _build(value_node, label, depth + 1, counter)
        if key.tag.endswith(":merge"):
            for source in value if isinstance(value, list) else [value]:
                if not isinstance(source, dict):
                    raise InputError(f"{where}: `<<` must name a mapping.")
                inherited = source | inherited
        elif key.value in written:
            raise InputError(f"{where}: duplicate key `{key.value}`. Keep one of the two.")
        else:
            written[key.value] = value
    return inherited | written


def _apply_override(data: dict[str, Any], assignment: str) -> None:
    """Apply one `--set KEY=VALUE` in place. An empty value removes the key."""
    key, equals, text = assignment.partition("=")
    parts = key.strip().split(".")
    if not equals or not all(parts):
        raise InputError(f"--set {assignment}: expected KEY=VALUE, as in simulations.count=100.")
    section = data
    while len(parts) > 1:
        # A map's name may itself hold dots, so take the longest run of parts that is a name.
        size = next((n for n in range(len(parts) - 1, 1, -1) if ".".join(parts[:n]) in section), 1)
        name, parts = ".".join(parts[:size]), parts[size:]
        if section.get(name) is None:
            section[name] = {}
        if not isinstance(section[name], dict):
            raise InputError(f"--set {assignment}: `{name}` has no keys. Set `{name}` as a whole.")
        section = section[name]
    value = parse_yaml(text, f"--set {key}")
    if value is None and parts[0] in section:
        del section[parts[0]]
    else:
        section[parts[0]] = value


def _explain(error: Any) -> str:
    """Return one of pydantic's errors as a sentence about the config's keys."""
    location = [str(part) for part in error["loc"] if part != "[key]"]
    if "windows" in location[:3]:  # pydantic puts the window's kind into the path, after its role
        index = location.index("windows") + 2
        if index < len(location) and location[index] in WINDOW_KINDS:
            del location[index]
    key, kind, given = ".".join(location), error["type"], error["input"]
    if kind == "missing":
        return f"`{key}` is missing. Add it."
    if kind == "value_error":
        message = str(error["ctx"]["error"])
    elif kind == "union_tag_not_found":
        message = f"needs `kind`, one of {', '.join(WINDOW_KINDS)}."
    elif kind == "union_tag_invalid":
        message = (
            f"unknown kind `{error['ctx']['tag']}`. {suggest(error['ctx']['tag'], WINDOW_KINDS)}"
        )
    elif kind in ("model_type", "dict_type", "model_attributes_type"):
        message = f"should hold keys and values, as in {{key: value}}, not {given!r:.60}."
    elif kind == "too_long":
        message = f"has {len(given)} entries; the limit is {error['ctx']['max_length']}."
    else:
        message = (
            f"{error['msg'].removeprefix('Input ').replace('tuple', 'list')}, not {given!r:.60}."
        )
    # Python's own spellings mean nothing to the writer of a config.
    message = re.sub(r"\w*Path\(('[^']*')\)", r"\1", message)
    message = re.sub(r"<class '(?:[\w.]+\.)?(\w+)'>", r"the type \1", message)
    return f"`{key}`: {message}" if key else message


def _plain(value: Any) -> Any:
    """Copy nested mappings into dicts, so that overrides leave the caller's alone."""
    return {k: _plain(v) for k, v in value.items()} if isinstance(value, Mapping) else value


def parse_config(
    data: Any, label: str, folder: Path, overrides: Iterable[str], *, arrays: bool
) -> Config:
    """Apply the overrides to a config's keys, and check them.

    Paths count from `folder`, and come back absolute. With `arrays`, an array may replace a file.
    """
    if not isinstance(data, Mapping):
        raise InputError(f"{label} holds no keys. `xpure example quickstart` prints a config.")
    data = _plain(data)
    for assignment in overrides:
        _apply_override(data, assignment)
    try:
        return Config.model_validate(data, context={"folder": folder, "arrays": arrays})
    except ValidationError as error:
        raise InputError(f"{label}: {_explain(error.errors()[0])}") from None
