"""Filters that are known only as a transfer matrix, or by maps before and after them."""

import logging
from collections.abc import Mapping, Sequence
from dataclasses import replace
from itertools import product
from typing import NamedTuple

import numpy as np

from xpure.arrays import BandPowers, Reals
from xpure.digest import digest
from xpure.errors import InputError
from xpure.estimator.design import Design, Pair
from xpure.estimator.pseudo import analysis_bytes
from xpure.filter_response.transfer import (
    TransferFiltering,
    fit_transfer,
    for_spectra,
    jackknife,
    mixing_reach,
)
from xpure.names import CROSS_SPECTRA, spectra_of
from xpure.records.survey import MapSeries, Survey
from xpure.sphere.stokes import Stokes
from xpure.stages import realisations
from xpure.stages.observed import map_bytes
from xpure.stages.pseudo.couplings import Deviations, Response
from xpure.tasks.context import Context, Needs, Part

log = logging.getLogger(__name__)


class _Transfer(NamedTuple):
    """Over a pair's spectra. `errors` are deviations of the matrix, if those are known."""

    matrix: Reals
    method: str
    errors: Reals | None = None


class _Trials:
    """Binned pseudo-spectra between all maps of each set, before and after the filters."""

    def __init__(self, survey: Survey, design: Design, context: Context) -> None:
        assert survey.trials is not None
        self.survey, self.sets = survey, survey.trials.sets
        self.members = range(len(self.sets[0]))
        self.slots = list(product([maps[0] for maps in survey.pairing.alike], self.members))
        fields, windows = zip(*((design.fields[i], design.windows[i]) for i, _ in self.slots))
        self.design = replace(design, fields=fields, windows=windows, coupled=())
        self.before, self.after = (
            self._binned(series, f"filter {name}", replace(context, part=Part()))
            for name, series in (
                ("inputs", survey.trials.inputs),
                ("outputs", survey.trials.outputs),
            )
        )

    def _binned(self, series: Sequence[MapSeries], label: str, context: Context) -> BandPowers:
        entries = list(self.survey.maps.values())

        def read(n: int) -> list[Stokes]:
            return [series[i].read(self.sets[n][k]) for i, k in self.slots]

        def maps(_: int, files: list[Stokes]) -> list[Stokes]:
            return [entries[i].deprojected(own) for (i, _), own in zip(self.slots, files)]

        key = digest(realisations.preparation_key(self.survey), self.slots)
        feed = realisations.Feed(len(self.sets), lambda _: key, maps, read)
        meter = realisations.pseudo_meter(self.design, context)
        binned = realisations.binned(meter, context, label, feed)
        return np.array(list(binned) if context.world.is_root else [])

    def _of_pair(self, values: BandPowers, formalism: str, pair: Pair) -> BandPowers:
        """(set, pairing, spectrum, band)."""
        pairings = (
            Pair(
                self.slots.index((pair.first, i)), self.slots.index((pair.second, j)), pair.spectra
            )
            for i, j in product(self.members, repeat=2)
        )
        return np.stack([self.design.select(formalism, own, values) for own in pairings], axis=1)

    def transfer(self, formalism: str, pair: Pair) -> _Transfer:
        fields = [self.design.fields[self.slots.index((i, 0))] for i in (pair.first, pair.second)]
        held = spectra_of(fields[0], fields[1], auto=False)
        before, after = (
            self._of_pair(own, formalism, replace(pair, spectra=held))
            for own in (self.before, self.after)
        )
        if empty := [name for n, name in enumerate(held) if not before[:, :, n].any()]:
            raise InputError(
                f"the maps of `filter.simulations.input` have no {empty[0]} in the mask. Make them "
                "with `xpure filter-inputs`, and give all of them."
            )
        autos = [n for n, name in enumerate(held) if name[0] == name[1]]
        reach = mixing_reach(before, autos) if autos else 0
        matrix, errors = (
            for_spectra(method(before, after, reach), held, pair.spectra, auto=pair.auto)
            for method in (fit_transfer, jackknife)
        )
        mixing = f"mixing {reach} band(s) on each side" if reach else "band by band"
        return _Transfer(matrix, f"{len(self.sets)} simulations, {mixing}", errors)


def _from_file(survey: Survey, pair: Pair) -> _Transfer:
    by_band = survey.transfers[pair.first, pair.second]
    matrix = np.einsum("xyb,bc->xbyc", by_band, np.eye(len(survey.bands)))
    own = for_spectra(matrix, CROSS_SPECTRA, pair.spectra, auto=pair.auto)
    return _Transfer(own, "transfer file, band by band")


def _filtered(
    survey: Survey,
    design: Design,
    before: Response,
    transfers: Mapping[tuple[str, Pair], _Transfer],
) -> Response:
    """The noise model goes through a matrix as the sky does."""
    entries, alike = list(survey.maps.values()), {maps[0]: maps for maps in survey.pairing.alike}
    biases = {name: bias.copy() for name, bias in before.biases.items()}
    count = max(0 if own.errors is None else len(own.errors) for own in transfers.values())
    shape = len(design.masked_fields), len(design.masked_fields), count, len(design.bands)
    deviations = {name: np.zeros(shape) for name in biases}
    for (formalism, pair), (matrix, _, errors) in transfers.items():
        scales = (entries[i].channel.scales for i in (pair.first, pair.second))
        sky = before.decouplers[formalism][pair].pseudo(survey.fiducial_sky.between(*scales))
        for i, j in product(alike[pair.first], alike[pair.second]):
            own, total = Pair(i, j, pair.spectra), sky
            first, second = design.places(formalism, own)
            if i == j and entries[i].channel.noise_enters != "after":
                noise = before.biases[formalism][first, second]
                filtered, total = np.tensordot(matrix, noise, 2), sky + noise
                biases[formalism][first, second] = biases[formalism][second, first] = filtered
            if errors is not None:
                values = np.tensordot(errors, total, 2).swapaxes(0, 1)
                deviations[formalism][first, second] = deviations[formalism][second, first] = values
    methods = {pair: own.method for (_, pair), own in transfers.items()}
    for method in dict.fromkeys(methods.values()):
        log.info("approximation: %s", method)
    filterings = {key: TransferFiltering(own.matrix) for key, own in transfers.items()}
    return replace(
        before.filtered(survey, filterings), biases=biases, methods={**before.methods, **methods}
    ).with_deviations(
        {f: [Deviations(slice(None), d)] * bool(count) for f, d in deviations.items()}
    )


def is_needed(survey: Survey) -> bool:
    return bool(survey.transfers or survey.trials)


def transferred(survey: Survey, design: Design, context: Context, before: Response) -> Response:
    trials = _Trials(survey, design, context) if survey.trials else None

    def solve() -> Response:
        transfers, is_tried = {}, [bool(entry.filter_key) for entry in survey.maps.values()]
        for formalism, pair in product(design.formalisms, design.pairs):
            if (pair.first, pair.second) in survey.transfers:
                transfers[formalism, pair] = _from_file(survey, pair)
            elif trials and (is_tried[pair.first] or is_tried[pair.second]):
                transfers[formalism, pair] = trials.transfer(formalism, pair)
        return _filtered(survey, design, before, transfers)

    return context.world.root_only(solve) or before


def needs(survey: Survey, design: Design, context: Context) -> Needs:
    if survey.trials is None:
        return Needs()
    members, share = len(survey.trials.sets[0]), len(survey.pairing.alike) / len(survey.maps)
    modes = members * share * len(design.masked_fields)
    binned = 16 * len(survey.trials.sets) * modes**2 * len(design.bands)
    spread = members * share * (map_bytes(design) + analysis_bytes(design)) + survey.reading_bytes
    return Needs(
        spread=spread, root_work=2 * binned, cached=binned, tasks=(len(survey.trials.sets),)
    )
