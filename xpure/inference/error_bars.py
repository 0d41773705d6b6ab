"""Error bars, such as BB_ERR: which covariance gives them, and whether it can be trusted."""

import logging
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from xpure.config.inference import Covariance
from xpure.errors import InputError
from xpure.inference import conditioned
from xpure.names import CROSS_SPECTRA, pair_name
from xpure.records.model import Model
from xpure.records.results import Results
from xpure.records.tables import POWER_UNIT, SIGMA_SUFFIXES, Table, Tables

log = logging.getLogger(__name__)

BEST_FIRST = ("EXACT", "TRACE", "MONTE_CARLO")  # FISHER is only a yardstick
FILES_WITH_ERRORS = ("spectra", "summary", "covariance", "splits", "split_covariance")
LEAST_SHARE = 1e-7  # of a difference's error in the mean's: rounding is then 1% of its square
TOLERATED_RESPONSE = 0.5  # of an error bar


def choose_covariance(settings: Covariance, model: Model, available: Sequence[str]) -> str | None:
    """Name the one of a formalism's covariances that gives its error bars, if any can."""
    if settings.use == "trace" and not settings.probes:
        raise InputError(
            "`covariance.use` is trace, which is not computed. Set `covariance.probes`."
        )
    if settings.use == "trace" and "SHAPE" in available:
        raise InputError(
            "`covariance.use` is trace, but no probe can go through a filter that is known only by "
            "simulations or a transfer file. Use conditioned."
        )
    if settings.use == "conditioned":
        conditioned.check_ingredients(model, available)
        return conditioned.KIND
    if settings.use == "monte_carlo" and "MONTE_CARLO" not in available:
        raise InputError(
            "`covariance.use` is monte_carlo, which is not computed. Set `simulations.count`."
        )
    order, maps = list(BEST_FIRST), model.maps.values()
    if any(entry.has_simulations or entry.has_noise_simulations for entry in maps):
        order.insert(0, "MONTE_CARLO")  # the user's simulations know more than any model here
    if any(entry.has_noise_simulations and not entry.has_noise_model for entry in maps):
        order.remove("EXACT")  # which would leave that noise out
    if settings.use:
        order.insert(0, settings.use.upper())
    return next((kind for kind in order if kind in available), None)


def _with_errors(table: Table, summary: Table, kind: str | None) -> Table:
    """Put a column of errors from the `summary` after the data's band powers."""
    spectra = [name for name in CROSS_SPECTRA if name in table.columns]
    errors = (
        {f"{s}_ERR": summary.columns[s + SIGMA_SUFFIXES[kind]] for s in spectra} if kind else {}
    )
    first = {title: table.columns[title] for title in ("ELL", "ELL_MIN", "ELL_MAX", *spectra)}
    rest = {title: values for title, values in table.columns.items() if not title.endswith("_ERR")}
    return Table(
        first | errors | rest, {**table.units, **dict.fromkeys(errors, POWER_UNIT)}, table.cards
    )


def error_bar_files(results: Results, formalism: str, kind: str | None) -> dict[str, Tables]:
    """Return a formalism's files with errors from this covariance, or {} if they have those."""
    summaries, card = results.tables(formalism, "summary"), {"ERRORS": kind or "NONE"}
    if next(iter(summaries.values())).cards.get("ERRORS") == card["ERRORS"]:
        return {}
    files = {name: dict(results.tables(formalism, name)) for name in FILES_WITH_ERRORS}
    for tables in (files["spectra"], files["splits"]):
        for name, table in tables.items():
            tables[name] = _with_errors(table, summaries.get(name, table), kind)
    return {
        file: {
            name: replace(entry, cards={**entry.cards, **card}) for name, entry in tables.items()
        }
        for file, tables in files.items()
    }


def check_rounding(results: Results, formalism: str) -> None:
    """Warn where the sky has to cancel in a computed covariance, and leaves only its rounding."""
    if (kind := results.errors_of(formalism)) in (None, "MONTE_CARLO"):
        return
    suffix, splits = SIGMA_SUFFIXES[str(kind)], results.tables(formalism, "splits")
    for name in (name for name in splits if name not in results.groups):
        group = name.partition("/")[0]
        mean = splits.get(group) or results.tables(formalism, "summary")[pair_name(group, group)]
        # A difference of alike splits has no expected values, as the sky never enters it.
        for spectrum in (s for s in ("TT", "EE", "BB") if f"{s}_EXPECTED" in splits[name].columns):
            column = spectrum + suffix
            if np.any(splits[name].columns[column] < LEAST_SHARE * mean.columns[column]):
                log.warning(
                    "rounding spoils the errors of %s in %s, as the sky far outweighs the noise. "
                    "Set `pairs: coadds`, or take errors from realisations with `covariance.use`.",
                    spectrum, name,
                )  # fmt: skip
                return


def check_filter_response(results: Results, formalism: str) -> None:
    """Warn if much of an error bar comes from not knowing the effect of the filters."""
    if (kind := results.errors_of(formalism)) is None:
        return
    shares = {}
    for name, table in results.tables(formalism, "summary").items():
        for spectrum in (s for s in CROSS_SPECTRA if f"{s}_RESPONSE" in table.columns):
            sigma = table.columns[spectrum + SIGMA_SUFFIXES[kind]].clip(1e-300)
            shares[name, spectrum] = np.max(table.columns[f"{spectrum}_RESPONSE"] / sigma)
    if max(shares.values(), default=0) > TOLERATED_RESPONSE:
        worst = max(shares, key=lambda label: shares[label])
        log.warning(
            "%s: the effect of the filters is poorly known, which makes up %.0f%% of the variance "
            "in a band of %s %s. Lower `coupling.precision`, or give more `filter.simulations`.",
            formalism, 100 * shares[worst] ** 2, *worst,
        )  # fmt: skip
