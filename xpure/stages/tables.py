"""Arranges a formalism's numbers as the tables and images of docs/outputs.md."""

import time
from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import astuple, replace
from functools import partial

import numpy as np
from numpy.typing import NDArray

from xpure.arrays import BandPowers, Reals, Spectra
from xpure.estimator.bands import Bands
from xpure.estimator.design import Design
from xpure.inference.fit import Fit
from xpure.inference.measurement import Measurement
from xpure.inference.null_tests import NullTest, probability
from xpure.inference.rotation import AngleFit
from xpure.records.estimate import Estimate
from xpure.records.survey import Survey, Wanted
from xpure.records.tables import (
    POWER_UNIT,
    SIGMA_SUFFIXES,
    Cards,
    Columns,
    Entry,
    Image,
    Table,
    Tables,
)
from xpure.stages.statistics import Statistics
from xpure.tasks.context import Context, Needs
from xpure.version import __version__

FIGURE_BYTES = 110e6


def run_cards(survey: Survey) -> Cards:
    return {
        "CREATOR": f"xpure {__version__}",
        "DATE": time.strftime("%Y-%m-%dT%H:%M:%S", time.gmtime()),
        "RUN_ID": survey.key,
        **survey.grid.sphere.cards,
        "LMAX": survey.lmax,
        "LSIGNAL": survey.lmax_signal,
        "WEIGHT": survey.bands.weighting,
        "POLCCONV": "COSMO",
        "NSIMS": survey.sampling.count,
        "NPROBES": survey.sampling.probes,
        "SEED": survey.sampling.seed,
        "DATA": survey.data,
    }


def spectra_table(spectra: Mapping[str, Spectra]) -> Table:
    ell = np.arange(len(next(iter(spectra.values()))))
    return Table({"ELL": ell, **spectra}, dict.fromkeys(spectra, POWER_UNIT))


def band_columns(bands: Bands) -> dict[str, NDArray]:
    return {"ELL": bands.centres, "ELL_MIN": bands.ell_min, "ELL_MAX": bands.ell_max}


def _band_table(
    bands: Bands, rows: Mapping[str, int], values: Mapping[str, BandPowers], **cards: str | float
) -> Table:
    """`values` (label, band) by suffix become columns such as TT_ERR."""
    columns = {s + suffix: v[row] for suffix, v in values.items() for s, row in rows.items()}
    units = {column: POWER_UNIT for column in columns if not column.endswith("_FSKY")}
    return Table(band_columns(bands) | columns, units, cards)


def _data_values(measurement: Measurement) -> dict[str, BandPowers]:
    source = measurement.errors_from
    return {"": measurement.observed} | ({"_ERR": measurement.sigma(source)} if source else {})


def _summary_values(measurement: Measurement) -> dict[str, BandPowers]:
    values = {}
    if measurement.expected is not None:
        values["_EXPECTED"] = measurement.expected
    if measurement.simulations is not None:
        values["_MEAN"] = measurement.simulations.mean(axis=0)
    known = (source for source in SIGMA_SUFFIXES if source in measurement.covariances)
    return values | {SIGMA_SUFFIXES[source]: measurement.sigma(source) for source in known}


def _covariance(measurement: Measurement, extra: Mapping[str, Reals], cards: Cards) -> Tables:
    count = measurement.observed.shape[1]
    names, spectra = np.repeat(np.array(measurement.labels), count, axis=0).T
    bands = np.tile(np.arange(count), len(measurement.labels))
    index = Table({"PAIR": names, "SPECTRUM": spectra, "BAND": bands}, {}, cards)
    images = {k: Image(m, "uK^4", cards) for k, m in {**measurement.covariances, **extra}.items()}
    return {"INDEX": index, **images} if images else {}


def _from_rows(titles: str, rows: Sequence[tuple]) -> Columns:
    return {title: np.array(column) for title, column in zip(titles.split(), zip(*rows))}


def _null_tests(tests: Sequence[NullTest], cards: Cards) -> Tables:
    columns = _from_rows("PAIR SPECTRA AGAINST CHI2 DOF PTE", list(map(astuple, tests)))
    return {"NULL_TESTS": Table(columns, {}, cards)} if tests else {}


def _rotation(angles: Sequence[AngleFit], cards: Cards) -> Tables:
    tables = {}
    for kind, titles in (("observed", "ALPHA ALPHA_ERR"), ("simulated", "ALPHA_MEAN ALPHA_STD")):
        if rows := [(fit.scope, *getattr(fit, kind)) for fit in angles if getattr(fit, kind)]:
            units = dict.fromkeys(titles.split(), "deg")
            tables[kind.upper()] = Table(_from_rows(f"MAP {titles}", rows), units, cards)
    return tables


def _fit(survey: Survey, fit: Fit | None, measurement: Measurement, cards: Cards) -> Tables:
    if fit is None or survey.fit is None:
        return {}
    fiducial = np.array(list(survey.fit.fiducial.values()))
    columns = {"PARAMETER": np.array(list(survey.fit.fiducial)), "FIDUCIAL": fiducial}
    columns["ERROR"] = np.sqrt(np.diag(fit.covariance))
    if fit.observed is not None:
        columns["VALUE"] = fiducial + fit.observed
    if fit.simulated is not None:
        columns["MEAN"] = fiducial + fit.simulated.mean(0)
        columns["STD"] = fit.simulated.std(0, ddof=1)
    source = measurement.errors_from or "FISHER"
    cards = {**cards, "ERRORS": source, "WEIGHTS": source if fit.is_optimal else "FISHER"}
    if fit.chi2 is not None and (dof := fit.points - len(fiducial)):
        chi2, pte = probability(fit.chi2, dof, measurement.realisations)
        cards |= {"CHI2": chi2, "DOF": dof, "PTE": pte}
    return {"FIT": Table(columns, {}, cards)}


def _noise_bias(survey: Survey, estimate: Estimate) -> Tables:
    rows: dict[str, dict[str, int]] = defaultdict(dict)
    for row, (name, spectrum) in enumerate(survey.pairing.noise.labels):
        rows[name][spectrum] = row
    return {
        name: _band_table(survey.bands, own, {"": estimate.noise}) for name, own in rows.items()
    }


class _BandWindows:
    """Each pair's windows on demand. Means of splits are summed on the way, not made again."""

    def __init__(self, survey: Survey, estimate: Estimate, found: Statistics) -> None:
        self.estimate = estimate
        self.found = found
        self.groups = [g for g in survey.splits if g in found.combinations]
        self.pending, self.means = set(survey.pairs), dict[str, Spectra]()

    def of_pair(self, name: str) -> Spectra:
        windows, found = self.estimate.windows[name](), self.found
        columns = found.pairs.rows(name)
        for group in self.groups if name in self.pending else ():
            assert found.split_weights is not None
            rows = found.splits[0].rows(group)
            weights = found.split_weights[np.ix_(list(rows.values()), list(columns.values()))]
            if weights.any():
                same_sky = [[true in (s, s[::-1]) for true in columns] for s in rows]  # ET is TE
                mixed = np.array(same_sky, float) @ np.tensordot(weights, windows, 1)
                self.means[group] = self.means.get(group, 0) + mixed
        self.pending.discard(name)
        return windows

    def of_group(self, group: str) -> Spectra:
        for name in sorted(self.pending):
            self.of_pair(name)
        return self.means[group]


def formalism_products(survey: Survey, estimate: Estimate, found: Statistics) -> dict[str, Tables]:
    pairs, bands = found.pairs, survey.bands
    source = {"ERRORS": pairs.errors_from or "NONE"}
    data, windows = _data_values(pairs), _BandWindows(survey, estimate, found)
    summary = {"_FSKY": estimate.sky_fractions} | _summary_values(pairs)

    def over(used: range) -> Cards:
        if not used:
            return {}
        first, last = int(bands.ell_min[used[0]]), int(bands.ell_max[used[-1]])
        return {**source, "ELL_MIN": first, "ELL_MAX": last}

    products: dict[str, dict[str, Entry]] = defaultdict(dict)
    for name, pair in survey.pairs.items():
        rows, order = pairs.rows(name), {"SPECTRA": " ".join(pair.spectra)}
        if pairs.has_data(name):
            products["spectra"][name] = _band_table(bands, rows, data, **source)
        condition = estimate.conditions[name]
        products["summary"][name] = _band_table(bands, rows, summary, CONDNUM=condition, **source)
        products["bandpower_windows"][name] = Image(partial(windows.of_pair, name), "", order)
        if pairs.simulations is not None:
            own = pairs.simulations[:, min(rows.values()) : max(rows.values()) + 1]
            products["simulations"][name] = Image(own, POWER_UNIT, order)
    for splits in found.splits:
        data, summary = _data_values(splits), _summary_values(splits)
        for name in splits.names:
            rows, meaning = splits.rows(name), found.combinations[name].meaning
            values = data | summary if splits.has_data(name) else summary
            products["splits"][name] = _band_table(bands, rows, values, MEANING=meaning, **source)
            if name in survey.splits:
                mean = partial(windows.of_group, name)
                products["split_windows"][name] = Image(mean, "", {"SPECTRA": " ".join(rows)})
        prefix = f"{splits.names[0]}/" * survey.coadds
        for kind, entry in _covariance(splits, {}, source).items():
            products["split_covariance"][prefix + kind] = entry
    return {
        **products,
        "covariance": _covariance(pairs, estimate.pairs.covariance_errors, source),
        "noise_bias": _noise_bias(survey, estimate) if Wanted.NOISE_BIAS in survey.wanted else {},
        "null_tests": _null_tests(found.null_tests, over(survey.test_bands)),
        "rotation": _rotation(found.angles, over(survey.angle_bands)),
        "fit": _fit(survey, found.fit, pairs, over(survey.fit.bands)) if survey.fit else {},
    }


def held(product: Tables) -> Tables:
    """With all images made now."""
    return {
        k: replace(e, content=e.values) if isinstance(e, Image) else e for k, e in product.items()
    }


def needs(survey: Survey, design: Design, context: Context) -> Needs:
    squares = [len(pair.spectra) ** 2 for pair in survey.pairs.values()]
    block = 8 * survey.bands.reported_count * (design.lmax_signal + 1)
    means = 0 if survey.coadds else len(survey.splits)
    windows = block * (sum(squares) + 36 * means) * len(survey.folders)
    if context.in_memory:
        return Needs(kept=windows)
    headers = 30e3 * (len(squares) + len(survey.pairing.differences)) * len(survey.folders)
    one_pair = 1.8 * block * max(squares)  # with the coupling blocks and columns that it is made of
    return Needs(root_work=max(one_pair, FIGURE_BYTES), written=windows + headers)
