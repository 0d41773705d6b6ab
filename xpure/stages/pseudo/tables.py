"""The files that only pseudo-C_l formalisms have: raw spectra, the coupling, and the transfer."""

from functools import partial
from itertools import product

import numpy as np

from xpure.arrays import BandPowers, Spectra
from xpure.estimator.coupling import Kernels
from xpure.estimator.decoupling import COUPLED_GROUPS, Decoupler, coupling_blocks
from xpure.estimator.design import Design
from xpure.estimator.filtered import transfer
from xpure.names import as_listed
from xpure.records.survey import Survey
from xpure.records.tables import Image, Table, Tables, band_columns, spectra_table
from xpure.stages.pseudo.couplings import Couplings


def raw(survey: Survey, design: Design, formalism: str, pseudo: Spectra) -> Tables:
    """Tabulate the pseudo-spectra of each pair that has data."""
    vector = survey.pairing.pairs
    spectra = vector.summing @ vector.select(design, formalism, pseudo[..., : survey.lmax + 1])
    return {
        name: spectra_table(dict(zip(pair.spectra, spectra[vector.spans[name]])))
        for name, pair in survey.pairs.items()
        if survey.has_data(pair)
    }


def unbinned(survey: Survey, design: Design, formalism: str, kernels: Kernels) -> Tables:
    """Return the coupling (l, l') between the spectra of each pair, made when it is written."""

    def block(name: str, output: str, true: str) -> Spectra:
        spectra, terms = survey.pairs[name].spectra, []
        for term in survey.pairing.pairs.terms[name]:
            blocks = coupling_blocks(design, kernels, formalism, term.pair_sum.pair, output)
            terms += [term.sky_weight * blocks[s] for s in blocks if as_listed(s, spectra) == true]
        return sum(terms[1:], terms[0])

    images = {}
    for name, pair in survey.pairs.items():
        for output, true in product(pair.spectra, repeat=2):
            if any({output, true} <= set(group) for group in COUPLED_GROUPS):
                cards = {"PAIR": name, "PSEUDO": output, "TRUE": true}
                content = partial(block, name, output, true)
                images[f"{name}_{output}_{true}"] = Image(content, "", cards)
    return images


def _eb_leakage(decoupler: Decoupler) -> BandPowers:
    """Return the pseudo-BB of an EE that is flat over all bands, over an unfiltered flat BB's."""
    gather = decoupler.design.bands.gather_columns
    from_e, from_b = decoupler.blocks("BB")["EE"], decoupler.plain.blocks("BB")["BB"]
    return gather(from_e).sum(axis=1) / gather(from_b).sum(axis=1)


def _transfer_columns(decoupler: Decoupler, spectra: tuple[str, ...]) -> dict[str, BandPowers]:
    columns = {name: transfer(decoupler, name) for name in spectra}
    if "BB" in spectra:
        columns["EE_TO_BB"] = _eb_leakage(decoupler)
        columns["EE_TO_BB_UNFILTERED"] = _eb_leakage(decoupler.plain)
    return columns


def transfers(survey: Survey, couplings: Couplings, formalism: str) -> Tables:
    """Tabulate what filters and templates do to each pair that has any."""
    tables, decouplers = {}, couplings.decouplers[formalism]
    for name, terms in survey.pairing.pairs.terms.items():
        pairs = [term.pair_sum.pair for term in terms]
        if methods := [couplings.methods[pair] for pair in pairs if pair in couplings.methods]:
            by_term = [_transfer_columns(decouplers[p], survey.pairs[name].spectra) for p in pairs]
            weights = [term.sky_weight for term in terms]
            means = {
                title: np.dot(weights, [columns[title] for columns in by_term])[
                    survey.bands.reported
                ]
                for title in by_term[0]
            }
            cards: dict[str, str | float] = {"METHOD": "; ".join(dict.fromkeys(methods))}
            if couplings.precision is not None:
                cards["PRECISN"] = couplings.precision
            tables[name] = Table(band_columns(survey.bands) | means, {}, cards)
    return tables
