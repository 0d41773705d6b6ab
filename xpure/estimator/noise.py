"""Noise that is independent between pixels, and its bias on the pseudo-spectra."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from xpure.arrays import Array
from xpure.estimator.design import Design, WindowSet, segments, spin_weight
from xpure.estimator.pseudo import Stokes
from xpure.sphere.grid import Grid, pixel_chunks

COMPONENTS = ("TT", "TQ", "TU", "QQ", "QU", "UU")


@dataclass(frozen=True, eq=False)
class Noise:
    """Covariance of T, Q, U in each pixel, in uK^2: a number or an array for any of COMPONENTS."""

    covariance: Mapping[str, Array | float]

    def __getitem__(self, name: str) -> Array:
        return np.asarray(self.covariance.get(name, 0.0))

    def part(self, pixels: slice | Array) -> "Noise":
        return Noise(
            {k: self[k][pixels] if self[k].ndim else v for k, v in self.covariance.items()}
        )

    def matrix(self) -> list[list[Array]]:
        order = "TQU"
        return [[self[order[min(i, j)] + order[max(i, j)]] for j in range(3)] for i in range(3)]

    def apply(self, maps: Stokes) -> Stokes:
        """The covariance times the maps, whose missing fields count as 0."""
        t = 0.0 if maps.t is None else maps.t
        q, u = (0.0, 0.0) if maps.p is None else (maps.p.real, maps.p.imag)
        rows = [row[0] * t + row[1] * q + row[2] * u for row in self.matrix()]
        return Stokes(rows[0], rows[1] + 1j * rows[2])

    def white_level(self, grid: Grid, observed: Array) -> Array:
        """The C_l of T, E, B for even noise of the same mean variance over `observed`."""
        inside = self.part(observed)
        polarised = float(np.mean(inside["QQ"] + inside["UU"])) / 2
        return np.array([float(np.mean(inside["TT"])), polarised, polarised]) * grid.pixel_area


def pseudo_noise(
    grid: Grid, noise: Noise, spectrum: str, first: WindowSet, second: WindowSet, lmax: int
) -> Array:
    """The mean pseudo-spectrum of the noise for l <= lmax, for two fields of one map."""
    c = [spin_weight(2 - k, lmax) for k in range(3)]
    total = np.zeros(lmax + 1)
    for part in pixel_chunks(grid.size):
        n = noise.part(part)
        a, b = ({k: w[part] for k, w in s.terms.items()} for s in (first, second))
        if spectrum == "TT":
            total += np.sum(a[0] * b[0] * n["TT"])
        elif spectrum[0] == "T":
            if 2 in b:
                both = -c[2] * np.sum(a[0] * b[2].conj() * (n["TQ"] + 1j * n["TU"]))
                total += both.real if spectrum == "TE" else both.imag
        else:
            plus = minus = np.zeros(lmax + 1, complex)
            for k in a.keys() & b.keys():
                plus = plus + c[k] ** 2 * np.sum((n["QQ"] + n["UU"]) * a[k].conj() * b[k])
            if 2 in a and 2 in b:
                anisotropy = n["QQ"] - n["UU"] + 2j * n["QU"]
                minus = c[2] ** 2 * np.sum((a[2] * b[2]).conj() * anisotropy)
            twice = {
                "EE": (plus + minus).real,
                "BB": (plus - minus).real,
                "EB": (minus - plus).imag,
            }
            total += twice[spectrum] / 2
    return total * grid.pixel_area**2 / (4 * np.pi)


def noise_bias(design: Design, noises: list[Noise | None]) -> Array:
    """The binned noise bias (mode, mode, band). Different maps have independent noise."""
    bands = design.bands
    bias = np.zeros((len(design.modes), len(design.modes), len(bands)))
    needed = {
        design.modes_of(formalism, pair, spectrum)
        for formalism in design.formalisms
        for pair in design.pairs
        for spectrum in (pair.spectra if pair.auto else ())
    }
    for first, second in needed:
        noise = noises[first.map_index]
        if noise is None:
            continue
        i, j = design.modes[first], design.modes[second]
        for run in segments((first.windows, second.windows), len(bands)):
            sets = first.windows.sets[run.start], second.windows.sets[run.start]
            spectrum = pseudo_noise(
                design.grid, noise, first.field + second.field, *sets, bands.top
            )
            bias[i, j, run] = bias[j, i, run] = bands.average(spectrum)[run]
    return bias
