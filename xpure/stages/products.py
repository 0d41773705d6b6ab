"""Arranges a formalism's numbers as the tables and images of docs/outputs.md."""

import time
from collections.abc import Mapping, Sequence
from dataclasses import astuple
from functools import partial

import numpy as np

from xpure.arrays import BandPowers, Reals, Spectra
from xpure.estimator.bands import Bands
from xpure.estimator.design import Design
from xpure.names import AUTO_SPECTRA, field_indices
from xpure.records.estimate import Estimate
from xpure.records.products import POWER_UNIT, SIGMA_SUFFIXES, Cards, Columns, Image, Product, Table
from xpure.records.survey import Survey
from xpure.stages.context import Context, Memory
from xpure.stages.statistics import Statistics
from xpure.stats.measurement import Measurement
from xpure.stats.null_tests import NullTest
from xpure.stats.rotation import AngleFit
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
    }


def spectra_table(spectra: Mapping[str, Spectra]) -> Table:
    ell = np.arange(len(next(iter(spectra.values()))))
    return Table({"ELL": ell, **spectra}, dict.fromkeys(spectra, POWER_UNIT))


def theory_product(survey: Survey) -> Product:
    if survey.sky is None:
        return {}
    return {
        "THEORY": spectra_table({s: survey.rotated_sky[field_indices(s)] for s in AUTO_SPECTRA})
    }


def _band_table(
    bands: Bands,
    measurement: Measurement,
    name: str,
    values: Mapping[str, BandPowers],
    cards: Cards,
) -> Table:
    """`values` (label, band) by suffix become columns such as TT_ERR."""
    rows = measurement.rows(name)
    columns = {
        s + suffix: array[row] for suffix, array in values.items() for s, row in rows.items()
    }
    units = {column: POWER_UNIT for column in columns if not column.endswith("_FSKY")}
    ell: Columns = {"ELL": bands.centres, "ELL_MIN": bands.ell_min, "ELL_MAX": bands.ell_max}
    return Table({**ell, **columns}, units, cards)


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


def _covariance(measurement: Measurement, extra: Mapping[str, Reals], cards: Cards) -> Product:
    count = measurement.observed.shape[1]
    names, spectra = np.repeat(np.array(measurement.labels), count, axis=0).T
    bands = np.tile(np.arange(count), len(measurement.labels))
    index = Table({"PAIR": names, "SPECTRUM": spectra, "BAND": bands}, {}, cards)
    images = {k: Image(m, "uK^4", cards) for k, m in {**measurement.covariances, **extra}.items()}
    return {"INDEX": index, **images} if images else {}


def _from_rows(titles: Sequence[str], rows: Sequence[tuple]) -> Columns:
    return {title: np.array(column) for title, column in zip(titles, zip(*rows))}


def _null_tests(tests: Sequence[NullTest], cards: Cards) -> Product:
    titles = "PAIR", "SPECTRA", "AGAINST", "CHI2", "DOF", "PTE"
    return (
        {"NULL_TESTS": Table(_from_rows(titles, list(map(astuple, tests))), {}, cards)}
        if tests
        else {}
    )


def _rotation(angles: Sequence[AngleFit], cards: Cards) -> Product:
    tables = {}
    for kind, titles in (
        ("observed", ("ALPHA", "ALPHA_ERR")),
        ("simulated", ("ALPHA_MEAN", "ALPHA_STD")),
    ):
        if rows := [(fit.scope, *getattr(fit, kind)) for fit in angles if getattr(fit, kind)]:
            columns = _from_rows(("MAP", *titles), rows)
            tables[kind.upper()] = Table(columns, dict.fromkeys(titles, "deg"), cards)
    return tables


class _BandWindows:
    """Each pair's windows on demand. Means of splits are summed on the way, not made again."""

    def __init__(self, survey: Survey, estimate: Estimate, found: Statistics) -> None:
        self.estimate, self.found, self.groups = estimate, found, list(survey.splits)
        self.pending, self.means = set(survey.pairs), dict[str, Spectra]()

    def of_pair(self, name: str) -> Spectra:
        windows, splits = self.estimate.windows[name](), self.found.splits
        columns = self.found.pairs.rows(name)
        if splits is not None and name in self.pending:
            for group in self.groups:
                rows = splits.rows(group)
                weights = self.found.split_weights[
                    np.ix_(list(rows.values()), list(columns.values()))
                ]
                if weights.any():
                    # One sky has ET = TE, and so on.
                    merge = np.array(
                        [[true in (s, s[::-1]) for true in columns] for s in rows], float
                    )
                    self.means[group] = self.means.get(group, 0) + merge @ np.tensordot(
                        weights, windows, 1
                    )
        self.pending.discard(name)
        return windows

    def of_group(self, group: str) -> Spectra:
        for name in sorted(self.pending):
            self.of_pair(name)
        return self.means[group]


def formalism_products(survey: Survey, estimate: Estimate, found: Statistics) -> dict[str, Product]:
    pairs, splits, bands = found.pairs, found.splits, survey.bands
    source = {"ERRORS": pairs.errors_from or "NONE"}
    order = {name: {"SPECTRA": " ".join(pair.spectra)} for name, pair in survey.pairs.items()}
    data, windows = _data_values(pairs), _BandWindows(survey, estimate, found)
    summary = {"_FSKY": estimate.sky_fractions} | _summary_values(pairs)

    def over(used: range) -> Cards:
        return {
            **source,
            "ELL_MIN": int(bands.ell_min[used[0]]),
            "ELL_MAX": int(bands.ell_max[used[-1]]),
        }

    products: dict[str, Product] = {
        "spectra": {
            n: _band_table(bands, pairs, n, data, source) for n in order if pairs.has_data(n)
        },
        "summary": {
            n: _band_table(bands, pairs, n, summary, {"CONDNUM": estimate.conditions[n], **source})
            for n in order
        },
        "bandpower_windows": {n: Image(partial(windows.of_pair, n), "", order[n]) for n in order},
        "covariance": _covariance(pairs, estimate.covariance_errors, source),
        "null_tests": _null_tests(found.null_tests, over(survey.test_bands)),
        "rotation": _rotation(found.angles, over(survey.angle_bands)),
    }
    if pairs.simulations is not None:
        ends = np.cumsum([len(pair.spectra) for pair in survey.pairs.values()])
        by_pair = zip(order, np.split(pairs.simulations, ends[:-1], axis=1))
        products["simulations"] = {n: Image(values, POWER_UNIT, order[n]) for n, values in by_pair}
    if splits is not None:
        data, summary, tables = _data_values(splits), _summary_values(splits), {}
        for c in found.combinations:
            values = data | summary if splits.has_data(c.name) else summary
            tables[c.name] = _band_table(
                bands, splits, c.name, values, {"MEANING": c.meaning, **source}
            )
        products["splits"], products["split_covariance"] = tables, _covariance(splits, {}, source)
        products["split_windows"] = {
            group: Image(
                partial(windows.of_group, group), "", {"SPECTRA": " ".join(splits.rows(group))}
            )
            for group in survey.splits
        }
    return products


def held(product: Product) -> Product:
    """With all images made now."""
    return {
        name: Image(entry.values, entry.unit, entry.cards) if isinstance(entry, Image) else entry
        for name, entry in product.items()
    }


def memory(survey: Survey, design: Design, context: Context) -> Memory:
    squares = [len(pair.spectra) ** 2 for pair in design.pairs]
    block = 8 * len(design.bands) * (design.lmax_signal + 1)
    if context.in_memory:
        return Memory(kept=block * sum(squares) * len(design.formalisms))
    return Memory(root_work=max(1.3 * block * max(squares), FIGURE_BYTES))
