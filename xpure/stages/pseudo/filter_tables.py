"""The product that says what filters and templates do to each pair."""

import numpy as np

from xpure.arrays import BandPowers
from xpure.estimator.decoupling import Decoupler
from xpure.estimator.filtered import transfer
from xpure.records.survey import Survey
from xpure.records.tables import Table, Tables
from xpure.stages.pseudo.couplings import Response
from xpure.stages.tables import band_columns


def _leakage(decoupler: Decoupler) -> BandPowers:
    """The pseudo-BB of an EE that is flat over all bands, over that of such a BB unfiltered."""
    gather = decoupler.design.bands.gather_columns
    leaked, own = decoupler.blocks("BB")["EE"], decoupler.plain.blocks("BB")["BB"]
    return gather(leaked).sum(axis=1) / gather(own).sum(axis=1)


def _columns(decoupler: Decoupler, spectra: tuple[str, ...]) -> dict[str, BandPowers]:
    columns = {name: transfer(decoupler, name) for name in spectra}
    if "BB" in spectra:
        columns["EE_TO_BB"] = _leakage(decoupler)
        columns["EE_TO_BB_UNFILTERED"] = _leakage(decoupler.plain)
    return columns


def transfers(survey: Survey, response: Response, formalism: str) -> Tables:
    bands, tables = survey.bands, {}
    for name, parts in survey.pairing.pairs.parts_of.items():
        methods = [response.methods[part.pair] for part in parts if part.pair in response.methods]
        if methods:
            spectra, weights = survey.pairs[name].spectra, [part.total for part in parts]
            own = [_columns(response.decouplers[formalism][part.pair], spectra) for part in parts]
            means = {k: np.dot(weights, [c[k] for c in own])[bands.reported] for k in own[0]}
            cards: dict[str, str | float] = {"METHOD": "; ".join(dict.fromkeys(methods))}
            if response.precision is not None:
                cards["PRECISN"] = response.precision
            tables[name] = Table(band_columns(bands) | means, {}, cards)
    return tables
