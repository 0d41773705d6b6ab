"""The products that hold what a run took its sky and its noise to be."""

from itertools import combinations_with_replacement

from xpure.arrays import Spectra
from xpure.names import AUTO_SPECTRA, field_indices, pair_name, part_of
from xpure.records.survey import Survey
from xpure.records.tables import POWER_UNIT, Table, Tables
from xpure.stages.tables import band_columns, spectra_table


def theory(survey: Survey) -> Tables:
    """The CMB, and with foregrounds the whole sky of each pair."""
    if survey.sky is None:
        return {}

    def table(sky: Spectra, names: tuple[str, ...]) -> Table:
        return spectra_table({name: sky[field_indices(name)] for name in names})

    sky = survey.rotated_sky
    tables = {"THEORY": table(sky.cmb, AUTO_SPECTRA)}
    for (a, first), (b, second) in combinations_with_replacement(survey.tracers.items(), 2):
        if len(sky) > 1:
            seen = sky.between(first.channel.scales, second.channel.scales)
            tables[pair_name(a, b)] = table(seen, survey.pairs[pair_name(a, b)].spectra)
    return tables


def noise(survey: Survey) -> Tables:
    """N_l at the weighted depth, as `from_splits` found it."""
    tables = {}
    for group, parts in survey.measured_noise.items():
        fields = {2 * x: parts[part_of(x)] for x in "TEB" if part_of(x) in parts}
        tables[group] = spectra_table({name: own.smooth for name, own in fields.items()})
        for index, split in enumerate(survey.splits[group]):
            scaled = {name: own.levels[index] * own.smooth for name, own in fields.items()}
            tables[split] = spectra_table(scaled)
        bands = next(iter(parts.values())).bands
        points = {name: own.measured for name, own in fields.items()}
        points |= {f"{name}_ERR": own.errors for name, own in fields.items()}
        tables[f"{group}/MEASURED"] = Table(
            band_columns(bands) | points, dict.fromkeys(points, POWER_UNIT)
        )
    return tables
