"""Band powers of many spectra with all that is known of their errors, read from Results."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from xpure.arrays import BandPowers, Flags, Indices, Reals, Spectra
from xpure.names import CROSS_SPECTRA, Label, field_indices, pair_name
from xpure.records.results import Results
from xpure.records.tables import SIGMA_SUFFIXES, Columns


@dataclass(frozen=True, eq=False)
class Measurement:
    """Band powers (label, band) in uK^2, with `covariances` over those, flattened, by their kind.

    `observed` is 0 where `is_observed` is False. `errors_from` names the covariance that gives
    error bars, and `realisations` counts those behind it, if it was sampled.
    """

    labels: tuple[Label, ...]
    observed: BandPowers
    is_observed: Flags
    expected: BandPowers | None
    simulations: BandPowers | None
    covariances: Mapping[str, Reals]
    errors_from: str | None
    realisations: int | None

    @property
    def names(self) -> list[str]:
        return list(dict.fromkeys(label.name for label in self.labels))

    @property
    def covariance(self) -> Reals | None:
        """Return the covariance behind the error bars."""
        return None if self.errors_from is None else self.covariances[self.errors_from]

    def rows(self, name: str) -> dict[str, int]:
        """Return where each spectrum of a pair or combination stands among the labels."""
        return {label.spectrum: i for i, label in enumerate(self.labels) if label.name == name}

    def has_data(self, name: str) -> bool:
        return bool(self.is_observed[list(self.rows(name).values())].all())

    def flat_index(self, rows: Sequence[int] | Indices, bands: Sequence[int] | Indices) -> Indices:
        """Return where these bands of these labels stand in the covariances."""
        return np.add.outer(np.asarray(rows) * self.observed.shape[1], bands).ravel()


def _measurement(
    results: Results,
    formalism: str,
    tables: Mapping[str, Columns],
    covariances: Mapping[str, Reals],
    simulations: BandPowers | None = None,
) -> Measurement:
    """Stack the columns of some pairs or combinations, which go by their names."""
    labels = tuple(
        Label(name, spectrum)
        for name, columns in tables.items()
        for spectrum in CROSS_SPECTRA
        if any(title.partition("_")[0] == spectrum for title in columns)
    )
    zeros = np.zeros(len(next(iter(tables.values()))["ELL"]))
    expected = [tables[name].get(f"{spectrum}_EXPECTED") for name, spectrum in labels]
    kind = results.errors_of(formalism)
    return Measurement(
        labels=labels,
        observed=np.array([tables[name].get(spectrum, zeros) for name, spectrum in labels], float),
        is_observed=np.array([spectrum in tables[name] for name, spectrum in labels]),
        expected=None if any(row is None for row in expected) else np.array(expected, float),
        simulations=simulations,
        covariances=covariances,
        errors_from=kind,
        realisations=int(results.cards["NSIMS"]) if kind == "MONTE_CARLO" else None,
    )


def of_pairs(results: Results, formalism: str) -> Measurement:
    """Read the band powers of all pairs."""
    data = results.tables(formalism, "spectra")
    tables = {
        name: {**summary.columns, **(data[name].columns if name in data else {})}
        for name, summary in results.tables(formalism, "summary").items()
    }
    images = results.tables(formalism, "covariance")
    covariances = {kind: images[kind].values for kind in SIGMA_SUFFIXES if kind in images}
    drawn = [image.values for image in results.tables(formalism, "simulations").values()]
    simulations = np.concatenate(drawn, axis=1, dtype=float) if drawn else None
    return _measurement(results, formalism, tables, covariances, simulations)


def of_splits(results: Results, formalism: str) -> Iterator[Measurement]:
    """Read each mean or difference of splits alone, with the covariance behind its errors."""
    images, kind = results.tables(formalism, "split_covariance"), results.errors_of(formalism)
    for name, table in results.tables(formalism, "splits").items():
        prefix, covariances = "" if "INDEX" in images else f"{name}/", {}
        if kind is not None:
            rows = np.flatnonzero(images[f"{prefix}INDEX"].columns["PAIR"] == name)
            covariances[kind] = images[prefix + kind].values[np.ix_(rows, rows)]
        yield _measurement(results, formalism, {name: table.columns}, covariances)


def through_windows(
    results: Results, formalism: str, skies_of: Callable[[str, str], Spectra]
) -> BandPowers:
    """Compute the expected band powers (sky, label, band) of some skies.

    `skies_of` takes two tracers to their C_l (sky, 3, 3, l), before any beam.
    """
    expected = []
    for a, b in results.pairs:
        windows = results.tables(formalism, "bandpower_windows")[pair_name(a, b)].values
        first, second = np.transpose([field_indices(s) for s in results.spectrum_names(a, b)])
        expected.append(np.tensordot(skies_of(a, b)[:, first, second], windows, ((1, 2), (2, 3))))
    return np.concatenate(expected, axis=1)
