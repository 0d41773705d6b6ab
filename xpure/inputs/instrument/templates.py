"""A map's templates, with the monopole and dipole of `remove` as the first of them."""

from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np

from xpure import limits
from xpure.arrays import Map
from xpure.config.filters import Template
from xpure.config.schema import MapSettings
from xpure.config.values import MapFileKeys
from xpure.digest import digest
from xpure.errors import InputError
from xpure.formats.maps.map_columns import stokes_columns
from xpure.formats.units import AS_IS, parse_unit
from xpure.inputs.maps.map_input import FIELDS_OF_STOKES, MapInput, MapShape
from xpure.inputs.maps.simulations import MapReading, matching
from xpure.instrument.monopole import NAMES, lowest_basis
from xpure.instrument.templates import Templates
from xpure.names import part_of
from xpure.parallel.resources import require_room
from xpure.sources import InMemory, StokesSource
from xpure.sphere.stokes import Stokes

# The templates of T that each value of `remove` stands for.
LOWEST = {None: (), "monopole": NAMES[:1], "dipole": NAMES}


def _sources(entry: MapInput) -> Iterator[tuple[Template, StokesSource, bool]]:
    """Yield each template's keys and source, and whether it is the first with those keys."""
    for template in entry.settings.templates or ():
        files = (
            [template.file]
            if isinstance(template.file, InMemory)
            else matching(template.file, f"maps.{entry.name}.templates")
        )
        yield from ((template, source, number == 0) for number, source in enumerate(files))


def _as_input(entry: MapInput, template: Template, source: StokesSource) -> MapInput:
    """Return a template as a map of its own, with those of its fields that the map has too.

    Its own header comes before the map's keys. It needs no unit.
    """
    name, ordering = f"{entry.name}.templates", template.ordering or entry.settings.ordering
    keys = MapFileKeys(ordering=ordering, extension=template.extension)
    file = entry.reader.open(source, f"maps.{name}", keys, "map", card_first=not template.ordering)
    held = stokes_columns(file, template.columns)
    fields = "".join(x for x in FIELDS_OF_STOKES["".join(held)] if x in entry.shape.fields)
    if not fields:
        raise InputError(
            f"{file.label} holds {''.join(held)}, which the map lacks. Remove that template."
        )
    has_unit = any(parse_unit(column.unit) for column in held.values())
    settings = MapSettings.model_construct(
        file=source,
        extension=template.extension,
        columns=template.columns,
        unit=template.unit or (None if has_unit else AS_IS),
        ordering=template.ordering or ("nested" if file.nested else "ring"),
        convention=template.convention
        or (None if file.convention_card() else entry.settings.convention),
    )
    return replace(
        entry,
        name=name,
        settings=settings,
        shape=MapShape(fields, file.sphere, is_converted=not entry.reader.is_native(file)),
        core={part: flags for part, flags in entry.core.items() if part in map(part_of, fields)},
    )


def _title(source: StokesSource, number: int) -> str:
    """Return a template's name in the output files, in ASCII."""
    first = source[0] if isinstance(source, tuple) else source
    name = first.name if isinstance(first, Path) else f"array {number}"
    return name.encode("ascii", "backslashreplace").decode()


def _read(reading: MapReading) -> Templates:
    """Read a map's templates, filtered and cleaned as the map is."""
    entry, support, grid = reading.owner, reading.support, reading.owner.grid
    key = f"`maps.{entry.name}.templates`"
    sources = list(_sources(entry))
    if len(sources) > limits.TEMPLATES:
        raise InputError(f"{key} has {len(sources)} maps; the limit is {limits.TEMPLATES}.")
    inputs = [_as_input(entry, template, source) for template, source, _ in sources]
    lowest = LOWEST[entry.settings.remove] if "T" in support else ()
    counts = {
        "T": len(lowest) + sum("T" in template.core for template in inputs),
        "P": sum("P" in template.core for template in inputs),
    }
    nbytes = grid.total * (8 * counts["T"] + 16 * counts["P"])
    require_room(grid.team, nbytes, f"That is for {key}. Give fewer.")
    maps: dict[str, Map] = {
        part: np.empty((count, grid.size), float if part == "T" else complex)
        for part, count in counts.items()
        if count
    }
    names = {part: list(lowest) if part == "T" else [] for part in maps}
    if lowest:
        basis = lowest_basis(grid.sphere, grid.pixels, entry.settings.remove == "dipole")
        maps["T"][: len(lowest)] = basis.T * support["T"]
    for number, (template, (_, source, is_first)) in enumerate(zip(inputs, sources)):
        found = reading._replace(owner=template).read(
            source, f"{source} ({key})", describe=is_first
        )
        for part, values in found.parts.items():
            maps[part][len(names[part])] = values
            names[part].append(_title(source, number))
    # A monopole and dipole alone are fitted without weights, as `remove` fits them.
    evenly = support["T"] & entry.core["T"] if lowest and counts["T"] == len(lowest) else None
    return Templates(names, Stokes.from_parts(maps), evenly, grid.team)


def map_templates(reading: MapReading, shared: dict[object, Templates]) -> Templates | None:
    """Return a map's templates, if it has any.

    `shared` keeps what is read, so that maps with the same templates on the same pixels share them.
    """
    entry, settings = reading.owner, reading.owner.settings
    if not (settings.templates or (settings.remove and "T" in reading.support)):
        return None
    identity = (
        (settings.templates, settings.remove, settings.ordering, settings.convention),
        digest(entry.grid.team.parted([reading.support, entry.core])),
        reading.map_filter.key,
    )
    if identity not in shared:
        shared[identity] = _read(reading)
    return shared[identity]
