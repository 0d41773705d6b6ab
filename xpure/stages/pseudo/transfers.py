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
from xpure.estimator.design import Pair
from xpure.estimator.pseudo import analysis_bytes
from xpure.filter_response.transfer import (
    TransferFiltering,
    fit_transfer,
    for_spectra,
    jackknife,
    mixing_reach,
)
from xpure.names import CROSS_SPECTRA, Link, spectra_of
from xpure.records.survey import MapSeries, Survey
from xpure.sphere.stokes import Stokes
from xpure.stages.observed import map_bytes
from xpure.stages.pseudo.couplings import Couplings, Deviations
from xpure.stages.pseudo.spectra import analysis_of
from xpure.stages.realisations import MapSupply, analyse_all, preparation_key
from xpure.stages.workspaces import Workspace
from xpure.tasks.context import Share
from xpure.tasks.needs import Needs

log = logging.getLogger(__name__)

STAGE = "transfers"


class _Transfer(NamedTuple):
    """A `matrix` over a pair's spectra and bands. `errors` are its deviations, if known."""

    matrix: Reals
    method: str
    errors: Reals | None = None


class _Trials:
    """Binned pseudo-spectra between all maps of each set, `before` and `after` the filters."""

    def __init__(self, workspace: Workspace) -> None:
        survey, design, context = workspace
        assert survey.trials is not None
        self.survey, self.sets = survey, survey.trials.sets
        self.members = range(len(self.sets[0]))
        # Each member of a set, as each kind of map sees it, counts as a map of its own.
        self.slots = list(product([maps[0] for maps in survey.pairing.alike], self.members))
        fields, windows = zip(*((design.fields[i], design.windows[i]) for i, _ in self.slots))
        self.design = replace(design, fields=fields, windows=windows, coupled=())
        self.context = replace(context, share=Share())
        self.before = self._binned(survey.trials.inputs, "filter inputs")
        self.after = self._binned(survey.trials.outputs, "filter outputs")

    def _binned(self, series: Sequence[MapSeries], label: str) -> BandPowers:
        entries = list(self.survey.maps.values())

        def read(number: int) -> list[Stokes]:
            return [series[index].read(self.sets[number][member]) for index, member in self.slots]

        def maps(_: int, files: list[Stokes]) -> list[Stokes]:
            return [entries[index].deprojected(file) for (index, _), file in zip(self.slots, files)]

        key = digest(preparation_key(self.survey), self.slots)
        analysis = analysis_of(Workspace(self.survey, self.design, self.context))
        binned = analyse_all(
            analysis, MapSupply(len(self.sets), key, maps, read), self.context, label
        )
        return np.array(list(binned) if self.context.world.is_root else [])

    def _of_pair(self, values: BandPowers, formalism: str, pair: Pair) -> BandPowers:
        """Select (set, two of its members, spectrum, band)."""
        selected = []
        for i, j in product(self.members, repeat=2):
            slots = self.slots.index((pair.first, i)), self.slots.index((pair.second, j))
            selected.append(self.design.select(formalism, Pair(*slots, pair.spectra), values))
        return np.stack(selected, axis=1)

    def transfer(self, formalism: str, pair: Pair) -> _Transfer:
        """Fit the matrix that takes a pair's spectra before the filters to those after."""
        fields = [self.design.fields[self.slots.index((i, 0))] for i in (pair.first, pair.second)]
        held = spectra_of(fields[0], fields[1], auto=False)
        before = self._of_pair(self.before, formalism, replace(pair, spectra=held))
        after = self._of_pair(self.after, formalism, replace(pair, spectra=held))
        if empty := [name for n, name in enumerate(held) if not before[:, :, n].any()]:
            raise InputError(
                f"the maps of `filter.simulations.input` have no {empty[0]} in the mask. Make them "
                "with `xpure filter-inputs`, and give all of them."
            )
        autos = [n for n, name in enumerate(held) if name[0] == name[1]]
        reach = mixing_reach(before, autos) if autos else 0
        matrix = for_spectra(fit_transfer(before, after, reach), held, pair.spectra, auto=pair.auto)
        errors = for_spectra(jackknife(before, after, reach), held, pair.spectra, auto=pair.auto)
        mixing = f"mixing {reach} band(s) on each side" if reach else "band by band"
        return _Transfer(matrix, f"{len(self.sets)} simulations, {mixing}", errors)


def _from_file(survey: Survey, pair: Pair) -> _Transfer:
    by_band = survey.transfers[pair.first, pair.second]
    matrix = np.einsum("xyb,bc->xbyc", by_band, np.eye(len(survey.bands)))
    matrix = for_spectra(matrix, CROSS_SPECTRA, pair.spectra, auto=pair.auto)
    return _Transfer(matrix, "transfer file, band by band")


def _filtered(
    workspace: Workspace, before: Couplings, transfers: Mapping[tuple[str, Pair], _Transfer]
) -> Couplings:
    """Apply the matrices to the couplings. The noise model goes through them as the sky does."""
    survey, design, _ = workspace
    alike, fields = {maps[0]: maps for maps in survey.pairing.alike}, len(design.masked_fields)
    biases = {name: bias.copy() for name, bias in before.biases.items()}
    count = max(
        0 if transfer.errors is None else len(transfer.errors) for transfer in transfers.values()
    )
    deviations = {name: np.zeros((fields, fields, count, len(design.bands))) for name in biases}
    for (formalism, pair), (matrix, _, errors) in transfers.items():
        bias, deviation = biases[formalism], deviations[formalism]
        spectra = survey.assumed.unsmoothed(pair.first, pair.second)
        sky = before.decouplers[formalism][pair].pseudo(spectra)
        for ends in product(alike[pair.first], alike[pair.second]):
            first, second = design.places(formalism, Pair(*ends, pair.spectra))
            total, noise = sky, survey.assumed.noise.models.get(Link(*ends))
            if noise is not None and noise.is_filtered:
                unfiltered = before.biases[formalism][first, second]
                bias[first, second] = bias[second, first] = np.tensordot(matrix, unfiltered, 2)
                total = sky + unfiltered
            if errors is not None:
                values = np.tensordot(errors, total, 2).swapaxes(0, 1)
                deviation[first, second] = deviation[second, first] = values
    methods = {pair: transfer.method for (_, pair), transfer in transfers.items()}
    for method in dict.fromkeys(methods.values()):
        log.info("approximation: %s", method)
    filterings = {key: TransferFiltering(transfer.matrix) for key, transfer in transfers.items()}
    return replace(
        before.filtered(survey, filterings), biases=biases, methods={**before.methods, **methods}
    ).with_deviations(
        {name: [Deviations(slice(None), deviations[name])] if count else [] for name in biases}
    )


def transferred(workspace: Workspace, before: Couplings) -> Couplings:
    """Return the couplings with the transfer matrix of each filtered pair in them."""
    survey, design, context = workspace
    trials = _Trials(workspace) if survey.trials else None

    def solve() -> Couplings:
        transfers, is_tried = {}, [bool(entry.filter_key) for entry in survey.maps.values()]
        for formalism, pair in product(design.formalisms, design.pairs):
            if (pair.first, pair.second) in survey.transfers:
                transfers[formalism, pair] = _from_file(survey, pair)
            elif trials and (is_tried[pair.first] or is_tried[pair.second]):
                transfers[formalism, pair] = trials.transfer(formalism, pair)
        return _filtered(workspace, before, transfers)

    return context.world.root_only(solve) or before


def needs(workspace: Workspace) -> Needs:
    """State the memory, disk and tasks of this stage."""
    survey, design, _ = workspace
    if survey.trials is None:
        return Needs()
    sets = survey.trials.sets
    copies = len(sets[0]) * len(survey.pairing.alike) / len(survey.maps)  # of the survey, in a set
    binned = 16 * len(sets) * (copies * len(design.masked_fields)) ** 2 * len(design.bands)
    return Needs(
        spread=copies * (map_bytes(design) + analysis_bytes(design)) + survey.memory.reading,
        root_work=2 * binned,
        cached=binned,
        tasks=(len(sets),),
        uses_teams=True,
    )
