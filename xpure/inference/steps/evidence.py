"""What every step of inference starts from."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from xpure.arrays import BandPowers, Reals, Spectra
from xpure.inference.measurement import Measurement, of_pairs, through_windows
from xpure.inference.plan import InferencePlan
from xpure.inference.rotation import NODE_ANGLES
from xpure.names import pair_name
from xpure.records.model import Model
from xpure.records.results import Results
from xpure.records.tables import Cards, Table
from xpure.sky.theory import from_spectra, rotated


@dataclass(frozen=True, eq=False)
class Evidence:
    """One formalism of some results that have their error bars, and what to infer from it."""

    results: Results
    model: Model
    formalism: str
    plan: InferencePlan

    @cached_property
    def pairs(self) -> Measurement:
        return of_pairs(self.results, self.formalism)

    @property
    def used_pairs(self) -> list[str]:
        """Return the pairs that have data, or for a forecast all pairs."""
        return list(self.results.tables(self.formalism, "spectra")) or self.pairs.names

    @cached_property
    def rotated_theory(self) -> BandPowers:
        """Return the expected band powers (5, label, band) of the sky at the NODE_ANGLES."""
        theories, sky = self.results.files["theory"], self.model.sky
        assert sky is not None

        def skies_of(a: str, b: str) -> Spectra:
            table = theories.get(pair_name(a, b), theories["THEORY"])
            assert isinstance(table, Table)
            spectra = from_spectra({s: c for s, c in table.columns.items() if s != "ELL"})
            return np.array([rotated(spectra, angle - sky.angle) for angle in NODE_ANGLES])

        return through_windows(self.results, self.formalism, skies_of)

    def bb_modes(self, row: int, bands: Sequence[int]) -> tuple[Reals, Reals]:
        """Return the number of B modes in these bands of a row's pair, and their sky fraction."""
        summary = self.results.tables(self.formalism, "summary")[self.pairs.labels[row].name]
        columns = {title: values[list(bands)] for title, values in summary.columns.items()}
        fraction = columns["BB_FSKY"].clip(1e-9, 1)
        return ((columns["ELL_MAX"] + 1) ** 2 - columns["ELL_MIN"] ** 2) * fraction, fraction

    def cards(self, bands: range) -> Cards:
        """Return the cards that say which errors and bands a step has used."""
        first, last = self.model.bands.ell_min[bands[0]], self.model.bands.ell_max[bands[-1]]
        return {
            "ERRORS": self.plan.errors_from or "NONE",
            "ELL_MIN": int(first),
            "ELL_MAX": int(last),
        }
