"""Filters that have no operator: transfer files, and maps before and after the user's pipeline."""

import logging
import re
from collections.abc import Mapping, Sequence
from dataclasses import replace
from itertools import chain, product
from pathlib import Path

import numpy as np

from xpure.arrays import Reals
from xpure.config.filters import FilterSettings, FilterSimulations
from xpure.config.schema import Config
from xpure.digest import digest
from xpure.errors import InputError
from xpure.estimator.bands import Bands
from xpure.formats.tables.bins_file import read_edges
from xpure.formats.tables.transfer_file import read_transfer
from xpure.inputs.analysis.bands import cut_at
from xpure.inputs.checks.gain import check_gain
from xpure.inputs.maps.simulations import MapReading, OwnMaps, matching, numbers_in
from xpure.names import CROSS_SPECTRA
from xpure.records.survey import SurveyMap, Trials
from xpure.sources import InMemory, Source, StokesSource, map_dimensions

log = logging.getLogger(__name__)

# The order of the spectra when their two maps change places.
SWAPPED = [CROSS_SPECTRA.index(name[::-1]) for name in CROSS_SPECTRA]


def transfer_band_counts(config: Config) -> set[int]:
    """Return the numbers of bands in the transfer files that go by the run's `bins.file`."""
    if config.bins.file is None:
        return set()
    return {
        read_transfer(settings.transfer, f"maps.{name}.filter.transfer").shape[2]
        for name, entry in config.maps.items()
        if (settings := entry.filter) and settings.transfer and not settings.bins
    }


def _check_weighting(settings: FilterSettings, key: str, weighting: str) -> None:
    """Refuse a transfer file for another weighting of the bands, and warn where it may be."""
    if settings.weighting not in (None, weighting):
        raise InputError(
            f"`{key}.weighting` is {settings.weighting}, but `bins.weighting` is {weighting}, and "
            f"a transfer file holds for one alone. Set `bins.weighting: {settings.weighting}`."
        )
    if settings.weighting is None and weighting == "Dl":
        log.warning(
            "`%s.transfer` holds for one weighting of the bands, which the file does not state. "
            "SOOPERCOOL's is Cl unless `compute_Dl` is set, but this run's is Dl, and the wrong "
            "one can put a band 30%% off. Set `bins.weighting: Cl`, or `%s.weighting: Dl`.",
            key, key,
        )  # fmt: skip


def _in_bands(source: Source, key: str, bins: Source | None, bands: Bands, lmax: int) -> Reals:
    """Read a transfer function for the solved bands: (spectrum, spectrum, band).

    `bins` is the binning that the file was made for, if not the run's. It may have been cut at
    `lmax`. A guard band takes the file's band at its middle, or the nearest.
    """
    matrix = read_transfer(source, key)
    ours = [*bands.ell_min, bands.ell_max[-1] + 1]
    label, bins_key = f"{source} (`{key}`)", f"`{key.partition('.filter.')[0]}.filter.bins`"
    edges = [max(edge, 2) for edge in read_edges(bins, bins_key)] if bins else ours
    if matrix.shape[2] == len(cut := cut_at(edges, lmax)) - 1 < len(edges) - 1:
        edges = cut
    if matrix.shape[2] != len(edges) - 1:
        raise InputError(
            f"{label} is for {matrix.shape[2]} bands, but {bins_key if bins else '`bins`'} has "
            f"{len(edges) - 1}. Use the bands and the `lmax` that it was made for; to report only "
            f"some, name its binning file in {bins_key}."
        )
    if [edge for edge in edges if ours[0] <= edge <= ours[-1]][-len(ours) :] != ours:
        raise InputError(
            f"{label} is for other bands: {bins_key} does not hold those of `bins`. Give `bins` "
            "that file, or a run of its edges."
        )
    middles = (np.array(bands.edges[:-1]) + bands.edges[1:]) // 2
    chosen = matrix[..., np.searchsorted(edges[1:-1], middles, side="right")]
    if len(bad := np.flatnonzero(~np.isfinite(chosen).all(axis=(0, 1)))):
        raise InputError(
            f"{label} is NaN or infinite for l = {bands.edges[bad[0]]} to "
            f"{bands.edges[bad[0] + 1] - 1}. Correct it, or keep `bins` and its guards clear "
            "of that."
        )
    autos = [CROSS_SPECTRA.index(name) for name in ("TT", "EE")]
    gain = np.median(chosen[autos, autos], axis=1).max()
    check_gain(gain, key, "Check the units of the maps that it was made from.")
    return chosen


def _file_for(config: Config, name: str, other: str) -> tuple[Source, str, FilterSettings] | None:
    """Return the file that a map's filter names for its spectra with another, if any.

    It comes with its key and the filter's settings.
    """
    settings, theirs = config.maps[name].filter, config.maps[other].filter
    if settings is None or settings.transfer is None:
        return None
    key, cross = f"maps.{name}.filter", settings.cross or {}
    listed = config.listed_as(other, cross, f"{key}.cross")
    if listed and other != name:
        return cross[listed], f"{key}.cross.{listed}", settings
    is_same = theirs is not None and theirs.transfer == settings.transfer
    return (settings.transfer, f"{key}.transfer", settings) if is_same else None


def read_transfers(config: Config, bands: Bands, lmax: int) -> dict[tuple[int, int], Reals]:
    """Read the transfer function of each pair of maps, by their numbers and in both orders."""
    transfers = {}
    read: dict[object, Reals] = {}
    for (i, a), (j, b) in product(enumerate(config.maps), repeat=2):
        there, back = _file_for(config, a, b), _file_for(config, b, a)
        if found := there or back:
            source, key, settings = found
            if (source, settings.bins) not in read:
                _check_weighting(
                    settings, key.partition(".filter.")[0] + ".filter", bands.weighting
                )
                read[source, settings.bins] = _in_bands(source, key, settings.bins, bands, lmax)
                log.info("%s: %s", key, source)
            matrix = read[source, settings.bins]
            transfers[i, j] = matrix if there else matrix[np.ix_(SWAPPED, SWAPPED)]
        elif (unmatched := config.maps[a].filter) and unmatched.transfer:
            raise InputError(
                f"`maps.{a}` and `maps.{b}` are filtered differently, so their cross-spectra need "
                f"a transfer file of their own. Give it in `maps.{a}.filter.cross: {{{b}: FILE}}`."
            )
    if transfers and len(config.formalisms) > 1:
        log.warning(
            "a `filter.transfer` holds for the windows and the purification that it was made with, "
            "so for one of `formalisms` at most. Keep that one."
        )
    return transfers


def _numbered(pattern: StokesSource, key: str) -> dict[tuple[int, ...], list[StokesSource]]:
    """Sort files into sets, by the numbers in their names. Each array is a set of its own."""
    if isinstance(pattern, InMemory):
        listed = (maps if map_dimensions(maps, 0) == 3 else [maps] for maps in pattern.values)
        return {(n,): list(map(InMemory, maps)) for n, maps in enumerate(listed)}
    if isinstance(pattern, Path):  # SOOPERCOOL's {pure_type} and {id_sim:04d} are wildcards too
        pattern = Path(re.sub(r"\{(pure_type|id_sim)[^}]*\}", "*", str(pattern)))
    sets: dict[tuple[int, ...], list[StokesSource]] = {}
    for source in matching(pattern, key):
        sets.setdefault(tuple(numbers_in(pattern, source)), []).append(source)
    return dict(sorted(sets.items()))


def _kinds(sources: Sequence[StokesSource]) -> str:
    """Return the pure fields that the files are named after: "TEB" for pureT, pureE, pureB."""
    return "".join(x for source in sources for x in re.findall("pure([TEB])", str(source))[-1:])


def _paired(settings: FilterSimulations, key: str, spectra: int) -> list[list[list[StokesSource]]]:
    """Return the sets of a filter's inputs, and the sets of its outputs that match them.

    They must be enough to settle a transfer function between this many `spectra`.
    """
    before = _numbered(settings.input, f"{key}.input")
    after = _numbered(settings.output, f"{key}.output")
    first = next(iter(before.values()), [])
    for number in sorted(before.keys() | after.keys()):
        inputs, outputs = before.get(number, []), after.get(number, [])
        kinds = {_kinds(first), _kinds(inputs), _kinds(outputs)} - {""}
        if not len(first) == len(inputs) == len(outputs) or len(kinds) > 1:
            raise InputError(
                f"the files of `{key}` do not match: {(inputs + outputs)[0]} is in a set of "
                f"{len(inputs)} input(s) and {len(outputs)} output(s), where each needs "
                f"{len(first)} of the same kinds. Give every input its output, with the same "
                "numbers where the patterns have *."
            )
    if len(before) < max(2, 2 * spectra / max(len(first), 1) ** 2) or len(first) > 3:
        raise InputError(
            f"`{key}` has {len(before)} set(s) of {len(first)} map(s) with the same numbers, which "
            "cannot settle the transfer. Give 2 or more sets of pure T, E and B; "
            "`xpure filter-inputs` writes suitable maps."
        )
    return [list(before.values()), list(after.values())]


def _check_trial_gain(inputs: OwnMaps, outputs: OwnMaps, key: str) -> None:
    """Set the power of the first filtered sky against that of its input."""
    team = inputs.reading.owner.grid.team
    skies = inputs.read(0), outputs.read(0)
    before, after = team.add(np.array([sky.dot(sky) for sky in skies]))
    if before:
        check_gain(after / before, key, "Check the units of its inputs and outputs.")


def read_trials(config: Config, readings: Mapping[str, MapReading]) -> Trials | None:
    """Open the skies before and after the user's own filters, if any map has them."""
    tried = {
        n: m.filter.simulations for n, m in config.maps.items() if m.filter and m.filter.simulations
    }
    if not tried:
        return None
    first, *others = tried
    if odd := [name for name in others if tried[name].input != tried[first].input]:
        raise InputError(
            f"`maps.{first}` and `maps.{odd[0]}` differ in `filter.simulations.input`, but their "
            "cross-spectra need the same skies through both filters. Give them the same inputs."
        )
    spectra = max(len(reading.owner.shape.fields) for reading in readings.values()) ** 2
    inputs, outputs = [], []
    for name, reading in readings.items():
        key = f"maps.{name if name in tried else first}.filter.simulations"
        before, after = _paired(tried.get(name, tried[first]), key, spectra)
        # These skies have not been through a filter that has an operator, whatever `apply` says.
        reading = reading._replace(map_filter=replace(reading.map_filter, is_applied=True))
        inputs.append(OwnMaps(f"{key}.input", [*chain(*before)], reading))
        outputs.append(
            OwnMaps(f"{key}.output", [*chain(*after)], reading) if name in tried else inputs[-1]
        )
        if name in tried:
            _check_trial_gain(inputs[-1], outputs[-1], key)
    sets = np.arange(len(before) * len(before[0])).reshape(len(before), -1)
    return Trials(sets.tolist(), inputs, outputs)


def with_filter_keys(
    config: Config,
    maps: Mapping[str, SurveyMap],
    transfers: Mapping[tuple[int, int], Reals],
    trials: Trials | None,
) -> dict[str, SurveyMap]:
    """Return the maps, each with a hash of its filter if that has no operator.

    Maps then count as alike only if these filters treat them alike.
    """
    result = dict(maps)
    for index, (name, settings) in enumerate(config.maps.items()):
        matrices = [transfers.get((index, other)) for other in range(len(maps))]
        if trials and settings.filter and settings.filter.simulations:
            stamps = trials.inputs[index].stamps, trials.outputs[index].stamps
            # Files in two folders can agree in name, size and time, so this name enters too.
            first_alike = next(n for n, m in config.maps.items() if m.filter == settings.filter)
            result[name] = replace(maps[name], filter_key=digest(matrices, stamps, first_alike))
        elif any(matrix is not None for matrix in matrices):
            result[name] = replace(maps[name], filter_key=digest(matrices))
    return result
