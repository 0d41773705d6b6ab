"""A formalism's Estimate as the tables of docs/outputs.md, with its realisations' statistics."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from functools import partial

import numpy as np

from xpure.arrays import BandPowers, Reals
from xpure.estimator.bands import Bands
from xpure.estimator.data_vector import DataVector
from xpure.records.estimate import Estimate, Values
from xpure.records.survey import Survey
from xpure.records.tables import (
    POWER_UNIT,
    SIGMA_SUFFIXES,
    Entry,
    Image,
    Table,
    Tables,
    band_columns,
)

COVARIANCE_ORDER = ("MONTE_CARLO", "FISHER", "TRACE", "EXACT", "RESPONSE", "TRACE_ERROR", "SHAPE")


def _covariances(values: Values, fisher: Reals | None) -> dict[str, Reals]:
    """Gather a data vector's covariances. Those that give error bars include RESPONSE."""
    found = dict(values.covariances)
    if values.simulations is not None and len(values.simulations) > 1:
        flat = values.simulations.reshape(len(values.simulations), -1)
        found["MONTE_CARLO"] = np.atleast_2d(np.cov(flat.T))
    if "RESPONSE" in found:
        for kind in found.keys() & {"MONTE_CARLO", "TRACE", "EXACT"}:
            found[kind] = found[kind] + found["RESPONSE"]
    if fisher is not None:
        found["FISHER"] = fisher
    return {kind: found[kind] for kind in COVARIANCE_ORDER if kind in found}


def _summary(values: Values, covariances: Mapping[str, Reals]) -> dict[str, BandPowers]:
    """Return the expected values, the realisations' mean and all errors, by their suffixes."""
    summary = {}
    if values.expected is not None:
        summary["_EXPECTED"] = values.expected
    if values.simulations is not None:
        summary["_MEAN"] = values.simulations.mean(axis=0)
    for kind, suffix in SIGMA_SUFFIXES.items():
        if kind in covariances:
            variance = np.diag(covariances[kind]).clip(0)
            summary[suffix] = np.sqrt(variance).reshape(values.observed.shape)
    return summary


def _band_table(
    bands: Bands,
    vector: DataVector,
    name: str,
    values: Mapping[str, BandPowers],
    **cards: str | float,
) -> Table:
    """Tabulate one combination. `values` (label, band) go by suffix, for columns such as TT_STD."""
    columns = {
        spectrum + suffix: row
        for suffix, rows in values.items()
        for spectrum, row in zip(vector.combinations[name].spectra, rows[vector.spans[name]])
    }
    units = {column: POWER_UNIT for column in columns if not column.endswith("_FSKY")}
    return Table(band_columns(bands) | columns, units, cards)


def _covariance_tables(
    bands: Bands, vector: DataVector, covariances: Mapping[str, Reals], prefix: str = ""
) -> Tables:
    if not covariances:
        return {}
    names, spectra = np.repeat(np.array(vector.labels), bands.reported_count, axis=0).T
    numbers = np.tile(np.arange(bands.reported_count), len(vector.labels))
    index = Table({"PAIR": names, "SPECTRUM": spectra, "BAND": numbers})
    images = {prefix + kind: Image(matrix, "uK^4") for kind, matrix in covariances.items()}
    return {f"{prefix}INDEX": index, **images}


def _pair_files(survey: Survey, estimate: Estimate, fisher: Reals | None) -> dict[str, Tables]:
    vector, values, bands = survey.pairing.pairs, estimate.values[0], estimate.bands
    covariances = _covariances(values, fisher)
    summary = {"_FSKY": estimate.sky_fractions} | _summary(values, covariances)
    files: dict[str, dict[str, Entry]] = defaultdict(dict)
    for name, pair in vector.combinations.items():
        order, condition = {"SPECTRA": " ".join(pair.spectra)}, estimate.conditions[name]
        if survey.has_data(pair):
            files["spectra"][name] = _band_table(bands, vector, name, {"": values.observed})
        files["summary"][name] = _band_table(bands, vector, name, summary, CONDNUM=condition)
        files["bandpower_windows"][name] = Image(
            partial(estimate.bandpower_windows, name), "", order
        )
        if values.simulations is not None:
            drawn = values.simulations[:, vector.spans[name]]
            files["simulations"][name] = Image(drawn, POWER_UNIT, order)
    noise = survey.pairing.noise
    for name in noise.combinations:
        files["noise_bias"][name] = _band_table(bands, noise, name, {"": estimate.noise})
    return {**files, "covariance": _covariance_tables(bands, vector, covariances)}


def _split_files(
    survey: Survey, estimate: Estimate, fishers: Sequence[Reals | None]
) -> Mapping[str, Tables]:
    files: dict[str, dict[str, Entry]] = defaultdict(dict)
    for vector, values, fisher in zip(survey.pairing.splits, estimate.values[1:], fishers):
        covariances = _covariances(values, fisher)
        summary = _summary(values, covariances)
        for name, combination in vector.combinations.items():
            columns = {"": values.observed} | summary if survey.has_data(combination) else summary
            table = _band_table(estimate.bands, vector, name, columns, MEANING=combination.meaning)
            files["splits"][name] = table
            if name in survey.splits:
                order = {"SPECTRA": " ".join(combination.spectra)}
                files["split_windows"][name] = Image(
                    partial(estimate.bandpower_windows, name), "", order
                )
        prefix = f"{vector.labels[0].name}/" if survey.coadds else ""
        files["split_covariance"] |= _covariance_tables(estimate.bands, vector, covariances, prefix)
    return files


def formalism_files(
    survey: Survey, estimate: Estimate, fishers: Sequence[Reals | None]
) -> dict[str, Tables]:
    """Return a formalism's files, by name. `fishers` has the Fisher covariance of each data vector.

    Error bars, such as BB_ERR, are left to `inference`, which chooses among the covariances.
    """
    pairs = _pair_files(survey, estimate, fishers[0])
    return {**pairs, **_split_files(survey, estimate, fishers[1:])}
