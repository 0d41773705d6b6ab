"""The Model of a run as the tables and images of model.fits, and back."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from xpure.instrument.bandpass import Bandpass
from xpure.records.model import MapModel, Model, SkyModel
from xpure.records.tables import (
    POWER_UNIT,
    Cards,
    Entry,
    Image,
    Table,
    Tables,
    band_columns,
    bands_of,
)
from xpure.sky.model import Sky

# The columns of MAPS that hold the members of MapModel with these names.
MAP_COLUMNS = ("fields", "origin", "has_noise_model", "has_noise_simulations", "has_simulations")


def model_tables(model: Model) -> Tables:
    """Arrange a model as the extensions of its file. A table with no rows is left out."""
    maps, sky = model.maps, model.sky
    entries: dict[str, Entry] = {
        "BANDS": Table(band_columns(model.bands), {}, {"COADDS": model.coadds}),
        "BEAMS": Image(np.array([entry.beam for entry in maps.values()])),
        "SCALES": Image(np.array([entry.scales for entry in maps.values()])),
    }
    rows: dict[str, list[dict[str, Any]]] = {
        "MAPS": [
            {"MAP": name} | {title.upper(): getattr(entry, title) for title in MAP_COLUMNS}
            for name, entry in maps.items()
        ],
        "SPLITS": [
            {"GROUP": group, "MAP": name} for group in model.groups for name in model.groups[group]
        ],
        "BANDPASSES": [
            {"MAP": name, "FREQUENCY": frequency, "TRANSMISSION": transmission}
            for name, entry in maps.items()
            if entry.bandpass
            for frequency, transmission in zip(
                entry.bandpass.frequency, entry.bandpass.transmission
            )
        ],
        "NOISE_KEPT": [{"PAIR": name} for name in sorted(model.biased)],
    }
    if sky is not None:
        entries |= {
            "SKY": Image(sky.sky.spectra, POWER_UNIT),
            "TENSORS": Image(sky.tensors, POWER_UNIT),
        }
        rows["FOREGROUNDS"] = [{"NAME": name} for name in sky.foregrounds]
        rows["PARAMETERS"] = [{"KEY": key, "VALUE": value} for key, value in sky.parameters.items()]
    tables = {
        name: Table.from_rows(rows[name], units={"FREQUENCY": "GHz"}) for name in rows if rows[name]
    }
    return entries | tables


def read_model(entries: Mapping[str, Any], cards: Cards) -> Model:
    """Rebuild a model from the extensions of its file."""

    def column(table: str, title: str) -> list[Any]:
        return entries[table].columns[title].tolist() if table in entries else []

    def image(name: str) -> Any:
        return np.array(entries[name].values, float)

    def bandpass(name: str) -> Bandpass | None:
        if name not in column("BANDPASSES", "MAP"):
            return None
        columns = entries["BANDPASSES"].columns
        rows = columns["MAP"] == name
        frequency, transmission = columns["FREQUENCY"][rows], columns["TRANSMISSION"][rows]
        return Bandpass(frequency.astype(float), transmission.astype(float))

    maps = {
        name: MapModel(
            beam=beam,
            scales=tuple(scales.tolist()),
            bandpass=bandpass(name),
            **{title: column("MAPS", title.upper())[row] for title in MAP_COLUMNS},
        )
        for row, (name, beam, scales) in enumerate(
            zip(column("MAPS", "MAP"), image("BEAMS"), image("SCALES"))
        )
    }
    groups: dict[str, tuple[str, ...]] = {}
    for group, name in zip(column("SPLITS", "GROUP"), column("SPLITS", "MAP")):
        groups[group] = (*groups.get(group, ()), name)
    sky = None
    if "SKY" in entries:
        parameters = dict(zip(column("PARAMETERS", "KEY"), column("PARAMETERS", "VALUE")))
        sky = SkyModel(
            Sky(image("SKY")), tuple(column("FOREGROUNDS", "NAME")), image("TENSORS"), parameters
        )
    return Model(
        maps=maps,
        groups=groups,
        coadds=entries["BANDS"].cards["COADDS"],
        biased=frozenset(column("NOISE_KEPT", "PAIR")),
        bands=bands_of(entries["BANDS"], cards["WEIGHT"]),
        sky=sky,
    )
