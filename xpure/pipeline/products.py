"""Arranges the results of a run into its output files."""

from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from xpure.arrays import Array
from xpure.estimator.coupling import Kernels
from xpure.estimator.decoupling import Decoupler, coupling_blocks
from xpure.estimator.design import BandWindows, Design
from xpure.estimator.names import AUTO_SPECTRA, CROSS_SPECTRA, field_indices, pair_name
from xpure.formats import result_files as files
from xpure.formats.result_files import POWER_UNIT, Writer
from xpure.formats.sacc_file import PairData, Tracer, write_sacc
from xpure.pipeline.analysis import Results
from xpure.pipeline.checks import bands_in
from xpure.pipeline.survey import Survey
from xpure.stats.fisher import effective_sky_fraction


def run_writer(survey: Survey, folder: Path, run_id: str) -> Writer:
    cards = {
        "RUN_ID": (run_id, "hash of config and inputs"),
        "NSIDE": survey.grid.nside,
        "LMAX": survey.lmax,
        "LSIGNAL": (survey.lmax_signal, "lmax_signal"),
        "WEIGHT": (survey.bands.weighting, "band powers are means of D_l or C_l"),
        "POLCCONV": "COSMO",
        "NSIMS": (survey.count, "realisations"),
        "NPROBES": survey.config.covariance.probes,
        "SEED": survey.config.simulations.seed,
    }
    return Writer(folder, cards)


def formalism_writer(writer: Writer, formalism: str) -> Writer:
    return Writer(writer.folder / formalism, {**writer.cards, "FORMALSM": formalism})


def _range_cards(survey: Survey, key: str) -> dict[str, int]:
    bands = bands_in(survey.bands, getattr(survey.config, key), key)
    return {
        "ELL_MIN": int(survey.bands.ell_min[bands[0]]),
        "ELL_MAX": int(survey.bands.ell_max[bands[-1]]),
    }


def write_formalism(
    writer: Writer, survey: Survey, decouplers: Sequence[Decoupler], results: Results, pseudo: Array
) -> None:
    design, formalism = decouplers[0].design, decouplers[0].formalism
    pairs, bands = results.pairs, survey.bands
    by_name = dict(zip(pairs.names, decouplers))
    order = {name: {"SPECTRA": " ".join(d.pair.spectra)} for name, d in by_name.items()}
    source = {"ERRORS": (pairs.errors_from or "NONE", "the covariance behind errors and tests")}
    observed = {name: c for name in by_name if (c := files.observed_columns(pairs, name))}
    writer.write(
        "spectra.fits", (files.band_table(n, bands, c, **source) for n, c in observed.items())
    )

    def raw(name: str) -> Any:
        pair = by_name[name].pair
        columns = dict(
            zip(pair.spectra, design.select(formalism, pair, pseudo)[:, : survey.lmax + 1])
        )
        return files.table(
            name, {"ELL": np.arange(survey.lmax + 1)} | columns, dict.fromkeys(columns, POWER_UNIT)
        )

    writer.write("pseudo_spectra.fits", map(raw, observed))
    writer.write(
        "bandpower_windows.fits",
        (files.image(n, d.windows(), "", **order[n]) for n, d in by_name.items()),
    )
    if pairs.simulations is not None:
        writer.write(
            "simulations.fits",
            (
                files.image(
                    n, pairs.simulations[:, list(pairs.rows(n).values())], POWER_UNIT, **order[n]
                )
                for n in by_name
            ),
        )

    fractions: dict[tuple[BandWindows, ...], Array] = {}
    by_label = []
    for pair, spectrum in ((p, s) for p in design.pairs for s in p.spectra):
        key = tuple(mode.windows for mode in design.modes_of(formalism, pair, spectrum))
        if key not in fractions:
            fractions[key] = effective_sky_fraction(design, formalism, pair, spectrum)
        by_label.append(fractions[key])
    values = {"_FSKY": np.array(by_label)} | files.summary_values(pairs)
    writer.write(
        "summary.fits",
        (
            files.band_table(
                n, bands, files.columns_of(pairs, n, values), CONDNUM=d.condition, **source
            )
            for n, d in by_name.items()
        ),
    )
    extra = {} if results.trace_error is None else {"TRACE_ERROR": results.trace_error}
    writer.write("covariance.fits", files.covariance_extensions(pairs, extra, **source))
    writer.write(
        "null_tests.fits",
        files.null_test_extensions(
            results.null_tests, **source, **_range_cards(survey, "null_tests")
        ),
    )
    writer.write(
        "rotation.fits",
        files.rotation_extensions(results.angles, **source, **_range_cards(survey, "rotation")),
    )
    _write_splits(writer, survey, decouplers, results, source)
    if survey.config.sacc:
        _write_sacc(writer, survey, decouplers, results)


def _write_splits(
    writer: Writer,
    survey: Survey,
    decouplers: Sequence[Decoupler],
    results: Results,
    cards: dict[str, Any],
) -> None:
    splits = results.splits
    if splits is None:
        return
    values = files.summary_values(splits)
    writer.write(
        "splits.fits",
        (
            files.band_table(
                c.name,
                survey.bands,
                files.observed_columns(splits, c.name) | files.columns_of(splits, c.name, values),
                MEANING=c.meaning,
                **cards,
            )
            for c in results.combinations
        ),
    )
    writer.write("split_covariance.fits", files.covariance_extensions(splits, {}, **cards))

    def mean_windows(group: str) -> Any:
        rows = splits.rows(group)
        total = np.zeros(
            (len(rows), survey.bands.reported_count, len(rows), survey.lmax_signal + 1)
        )
        for name, decoupler in zip(results.pairs.names, decouplers):
            columns = results.pairs.rows(name)
            weights = results.split_weights[np.ix_(list(rows.values()), list(columns.values()))]
            if weights.any():
                mixed = np.tensordot(weights, decoupler.windows(), 1)
                for index, true in enumerate(columns):  # one sky has ET = TE, and so on
                    total[:, :, list(rows).index(true if true in rows else true[::-1])] += mixed[
                        :, :, index
                    ]
        return files.image(group, total, "", SPECTRA=" ".join(rows))

    writer.write("split_windows.fits", map(mean_windows, survey.config.splits))


def _write_sacc(
    writer: Writer, survey: Survey, decouplers: Sequence[Decoupler], results: Results
) -> None:
    names, pairs = list(survey.maps), results.pairs
    tracers = (
        Tracer(name, entry.channel.fields, entry.beam, survey.config.maps[name].frequency_ghz)
        for name, entry in survey.maps.items()
    )
    data = (
        PairData(
            names[d.pair.first],
            names[d.pair.second],
            d.pair.spectra,
            pairs.observed[list(pairs.rows(name).values())],
            d.windows(),
        )
        for name, d in zip(pairs.names, decouplers)
    )
    metadata = {
        f"xpure_{k.lower()}": v[0] if isinstance(v, tuple) else v
        for k, v in writer.provenance().items()
    }
    write_sacc(writer.folder / "sacc.fits", survey.bands, tracers, data, pairs.covariance, metadata)


def write_unbinned(writer: Writer, survey: Survey, design: Design, kernels: Kernels) -> None:
    names = list(survey.maps)

    def blocks(formalism: str) -> Iterator[Any]:
        for pair in design.pairs:
            name = pair_name(names[pair.first], names[pair.second])
            for output in pair.spectra:
                by_true = coupling_blocks(design, kernels, formalism, pair, output)
                for true in (s for s in CROSS_SPECTRA if s in by_true):
                    yield files.image(
                        f"{name}_{output}_{true}",
                        by_true[true],
                        "",
                        PAIR=name,
                        PSEUDO=output,
                        TRUE=true,
                    )

    for formalism in design.formalisms:
        formalism_writer(writer, formalism).write("coupling.fits", blocks(formalism))


def write_theory(writer: Writer, survey: Survey) -> None:
    if survey.sky is not None:
        columns = {name: survey.rotated_sky[field_indices(name)] for name in AUTO_SPECTRA}
        ell = {"ELL": np.arange(survey.lmax_signal + 1)}
        writer.write(
            "theory.fits",
            [files.table("THEORY", ell | columns, dict.fromkeys(columns, POWER_UNIT))],
        )
