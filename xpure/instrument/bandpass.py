"""The frequencies that a map sees."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from xpure.arrays import Reals


@dataclass(frozen=True, eq=False)
class Bandpass:
    """The response to intensity at increasing frequencies in GHz, or at a single one."""

    frequency: Reals
    transmission: Reals

    @classmethod
    def at(cls, frequency: float) -> "Bandpass":
        """Return the bandpass that sees one frequency alone, in GHz."""
        return cls(np.array([frequency], float), np.ones(1))

    def response(self, emission: Callable[[Reals], Reals]) -> float:
        """Integrate the Rayleigh-Jeans temperature of a source over the band.

        The result lacks a factor that all sources share.
        """
        values = self.transmission * self.frequency**2 * emission(self.frequency)
        return float(values[0] if len(values) == 1 else np.trapezoid(values, self.frequency))

    def sampled(self) -> "Bandpass":
        """Return this bandpass with a lone frequency as a narrow peak, for codes that integrate."""
        if len(self.frequency) > 1:
            return self
        step = min(1.0, self.frequency[0] / 2)
        return Bandpass(self.frequency + np.array([-step, 0, step]), np.array([0.0, 1, 0]))
