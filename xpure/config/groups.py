"""Groups of splits: their short form, and what they must be."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from xpure import limits
from xpure.config.values import suggest

MARK = "{split}"


def _filled(value: Any, label: str) -> Any:
    """Return settings with the split's label in place of MARK in all their text and paths."""
    if isinstance(value, str | Path):
        return str(value).replace(MARK, label)
    if isinstance(value, Mapping):
        return {key: _filled(item, label) for key, item in value.items()}
    if isinstance(value, list | tuple) and any(
        isinstance(item, str | Path | Mapping) for item in value
    ):
        return [_filled(item, label) for item in value]
    return value


def _labels(name: str, splits: Any) -> list[str]:
    """Return the labels of a map's splits: those that are listed, or 1 to their number."""
    if isinstance(splits, list | tuple):
        return list(map(str, splits))
    if not (str(splits).isdecimal() and len(str(splits)) < 9 and int(splits) <= limits.MAPS):
        raise ValueError(
            f"`maps.{name}.splits` should be their number, up to {limits.MAPS}, or a list of what "
            f"stands for {MARK} in the names of files."
        )
    return [str(number) for number in range(1, int(splits) + 1)]


def _check_files_differ(name: str, shared: Mapping[str, Any]) -> None:
    """Refuse files that would be the same for all splits. With `add_noise`, the map's may be."""
    keys = ["simulations"] if shared.get("add_noise") else ["file", "simulations"]
    for key in keys:
        choices = [shared.get(key), shared.get("columns"), shared.get("extension")]
        if shared.get(key) is not None and MARK not in str(choices):
            raise ValueError(
                f"`maps.{name}.{key}` would be the same for all its splits. Put {MARK} "
                "where their names differ, or list each split as a map of its own."
            )


def expand_groups(config: Any) -> Any:
    """Return the config with each map that has `splits` made that many maps, and a group of them.

    The group takes the map's name. Anything malformed passes, for the schema to refuse.
    """
    if not isinstance(config, Mapping) or not isinstance(config.get("maps"), Mapping):
        return config
    maps: dict[Any, Any] = {}
    groups = {}
    for name, keys in config["maps"].items():
        expanded = {name: keys}
        if isinstance(keys, Mapping) and keys.get("splits") is not None:
            shared = {key: value for key, value in keys.items() if key != "splits"}
            labels = _labels(name, keys["splits"])
            _check_files_differ(name, shared)
            groups[name] = [f"{name}_{label}" for label in labels]
            expanded = {f"{name}_{label}": _filled(shared, label) for label in labels}
        if twice := expanded.keys() & maps.keys():
            raise ValueError(
                f"`maps.{min(twice)}` is also the name of a split. Rename it; or, to give a split "
                "keys of its own, list each as a map, as the config.yaml of a run does."
            )
        maps |= expanded
        if groups and len(maps) > limits.MAPS:  # before thousands more are made
            raise ValueError(f"`maps` has more than the limit of {limits.MAPS} maps and splits.")
    listed = config.get("splits") or {}
    if not groups or not isinstance(listed, Mapping):
        return {**config, "maps": maps}
    if twice := groups.keys() & listed.keys():
        raise ValueError(f"the group `{twice.pop()}` is under both `maps` and `splits`. Keep one.")
    return {**config, "maps": maps, "splits": {**groups, **listed}}


def check_groups(groups: Mapping[str, Sequence[str]], maps: Sequence[str]) -> None:
    """Refuse a group that does not list two or more different maps."""
    for name, members in groups.items():
        if len(members) < 2:
            raise ValueError(
                f"the group `{name}` has {len(members)} split, and so no cross-spectrum. Give it "
                "two or more, or make it a plain map, which keeps its own spectra."
            )
        for member in members:
            if member not in maps:
                raise ValueError(
                    f"`splits.{name}` lists `{member}`, which is no map. {suggest(member, maps)}"
                )
        if len(set(members)) < len(members):
            raise ValueError(f"`splits.{name}` lists a map twice. Remove the repeat.")
