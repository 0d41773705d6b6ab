"""A map's templates, with the monopole and dipole of `remove` as the first of them."""

from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np

from xpure import limits
from xpure.arrays import Map
from xpure.config.filters import Template
from xpure.config.schema import MapSettings
from xpure.digest import digest
from xpure.errors import InputError
from xpure.formats.maps.map_columns import stokes_columns
from xpure.formats.units import AS_IS, parse_unit
from xpure.inputs.instrument.filters import MapFilter
from xpure.inputs.maps.map_input import FIELDS_OF_STOKES, MapInput, MapShape
from xpure.inputs.maps.simulations import matching
from xpure.instrument.monopole import NAMES, lowest_basis
from xpure.instrument.templates import Templates
from xpure.parallel.resources import require_room
from xpure.records.survey import Support
from xpure.sources import InMemory, StokesSource
from xpure.sphere.stokes import Stokes


def _sources(entry: MapInput) -> Iterator[tuple[Template, StokesSource, bool]]:
    """Each template's keys and source, and whether it is the first with those keys."""
    for own in entry.settings.templates or ():
        key, is_array = f"maps.{entry.name}.templates", isinstance(own.file, InMemory)
        for number, source in enumerate([own.file] if is_array else matching(own.file, key)):
            yield own, source, number == 0


def _as_input(entry: MapInput, own: Template, source: StokesSource) -> MapInput:
    """Its own header comes before the map's keys. It needs no unit."""
    reader, name, owner = entry.reader, f"{entry.name}.templates", entry.settings
    ordering = own.ordering or owner.ordering
    file = reader.open(source, f"maps.{name}", ordering, "map", card_first=not own.ordering)
    held = stokes_columns(file, own.columns)
    fields = "".join(x for x in FIELDS_OF_STOKES["".join(held)] if x in entry.shape.fields)
    if not fields:
        raise InputError(
            f"{file.label} holds {''.join(held)}, which the map lacks. Remove that template."
        )
    has_unit = any(parse_unit(column.unit) for column in held.values())
    settings = MapSettings.model_construct(
        file=source,
        columns=own.columns,
        unit=own.unit or (None if has_unit else AS_IS),
        ordering=own.ordering or ("nested" if file.nested else "ring"),
        convention=own.convention or (None if file.convention_card() else owner.convention),
    )
    shape = MapShape(fields, file.sphere, not reader.is_native(file))
    core = {part: flags for part, flags in entry.core.items() if part.replace("P", "E") in fields}
    return replace(entry, name=name, settings=settings, shape=shape, core=core)


def _title(source: StokesSource, number: int) -> str:
    first = source[0] if isinstance(source, tuple) else source
    name = first.name if isinstance(first, Path) else f"array {number}"
    return name.encode("ascii", "backslashreplace").decode()


def _read(entry: MapInput, support: Support, step: MapFilter) -> Templates:
    grid, remove, sources = entry.grid, entry.settings.remove, list(_sources(entry))
    if len(sources) > limits.TEMPLATES:
        raise InputError(
            f"`maps.{entry.name}.templates` has {len(sources)} maps; the limit is "
            f"{limits.TEMPLATES}."
        )
    inputs = [_as_input(entry, own, source) for own, source, _ in sources]
    lowest = NAMES[: 4 if remove == "dipole" else bool(remove)] if "T" in support else ()
    counts = {k: sum(k in own.core for own in inputs) + len(lowest) * (k == "T") for k in support}
    size = sum(8 * grid.total * count * (1 + (part == "P")) for part, count in counts.items())
    require_room(grid.team, size, f"That is for `maps.{entry.name}.templates`. Give fewer.")
    maps: dict[str, Map] = {
        k: np.empty((n, grid.size), float if k == "T" else complex) for k, n in counts.items() if n
    }
    names = {part: list(lowest if part == "T" else ()) for part in maps}
    if lowest:
        basis = lowest_basis(grid.sphere, grid.pixels, remove == "dipole")
        maps["T"][: len(lowest)] = basis.T * support["T"]
    for number, (own, (_, source, is_first)) in enumerate(zip(inputs, sources)):
        label = f"{source} (`maps.{own.name}`)"
        found = step.on_file(own.read(source, describe=is_first), label)
        own.clean(found, support, label, maskable=False)
        for part, values in found.parts.items():
            maps[part][len(names[part])] = values
            names[part].append(_title(source, number))
    evenly = support["T"] & entry.core["T"] if lowest and counts["T"] == len(lowest) else None
    return Templates(names, Stokes.from_parts(maps), evenly, grid.team)


class TemplateReader:
    """Maps with the same templates on the same pixels share them."""

    def __init__(self) -> None:
        self._read: dict[object, Templates] = {}

    def of(self, entry: MapInput, support: Support, step: MapFilter) -> Templates | None:
        own = entry.settings
        if not (own.templates or (own.remove and "T" in support)):
            return None
        keys = own.templates, own.remove, own.ordering, own.convention
        pixels = digest(entry.grid.team.parted([support, entry.core]))
        if (same := (keys, pixels, step.key)) not in self._read:
            self._read[same] = _read(entry, support, step)
        return self._read[same]
