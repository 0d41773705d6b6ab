"""The noise bias N of pseudo-spectra, for noise that is white, or an isotropic field times a map.

White noise has a covariance s_XY within each pixel. For the window sets W and W' of two masked
fields, and with sums over pixels that carry (solid angle)^2 / 4 pi,

    plus  = sum (s_QQ + s_UU) sum_k c_{2-k}^2 conj(W_k) W'_k
    minus = sum (s_QQ - s_UU + 2i s_QU) c_0^2 conj(W_2 W'_2)
    EE = Re(plus + minus) / 2        BB = Re(plus - minus) / 2        EB = Im(minus - plus) / 2
    TE + i TB = -sum (s_TQ + i s_TU) c_0 W_0 conj(W'_2)               TT = sum s_TT W_0 W'_0

These are eqs. C2 to C7 with three corrections: the paper's EE and BB lack Re(minus), its EB lacks
the term in s_QQ - s_UU, and its TB has the opposite sign.
"""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from xpure.arrays import BandPowers, Map, RealMap, Spectra
from xpure.estimator.bands import Bands
from xpure.estimator.coupling import CouplingPlan, blocks_between, kernels_needed
from xpure.estimator.design import BandWindows, Design, WindowSet, segments, spin_weight
from xpure.names import FIELDS, part_of_role
from xpure.sphere.grids.grid import Grid, pixel_chunks
from xpure.sphere.stokes import PixelCovariance


def _pseudo_noise(
    grid: Grid,
    noise: PixelCovariance,
    spectrum: str,
    first: WindowSet,
    second: WindowSet,
    lmax: int,
) -> Spectra:
    """Compute the bias N_l of one pseudo-spectrum up to lmax, from this member's pixels."""
    c = [spin_weight(spin, lmax) for spin in range(3)]
    total = np.zeros(lmax + 1)
    for part in pixel_chunks(grid.size):
        area_squared = grid.weights(part) ** 2
        s = PixelCovariance({k: v * area_squared for k, v in noise.part(part).components.items()})
        a, b = ({k: w[part] for k, w in windows.terms.items()} for windows in (first, second))
        if spectrum == "TT":
            total += np.sum(a[0] * b[0] * s["TT"])
        elif spectrum in ("TE", "TB"):
            if second.has_spins:
                both = -c[0] * np.sum(a[0] * b[2].conj() * (s["TQ"] + 1j * s["TU"]))
                total += both.real if spectrum == "TE" else both.imag
        else:
            plus = sum(
                c[2 - k] ** 2 * np.sum((s["QQ"] + s["UU"]) * a[k].conj() * b[k])
                for k in a.keys() & b.keys()
            )
            minus = np.zeros(lmax + 1, complex)
            if first.has_spins and second.has_spins:
                anisotropy = s["QQ"] - s["UU"] + 2j * s["QU"]
                minus = c[0] ** 2 * np.sum((a[2] * b[2]).conj() * anisotropy)
            twice = {
                "EE": (plus + minus).real,
                "BB": (plus - minus).real,
                "EB": (minus - plus).imag,
            }
            total += twice[spectrum] / 2
    return total / (4 * np.pi)


def pixel_noise_bias(design: Design, map_index: int, noise: PixelCovariance) -> BandPowers:
    """Compute P N for white noise in one map alone: (masked field, masked field, band), in uK^2."""
    grid, bands, numbers = design.grid, design.bands, design.masked_fields
    bias = np.zeros((len(numbers), len(numbers), len(bands)))
    pair = next(pair for pair in design.pairs if pair.first == pair.second == map_index)
    for first, second in dict.fromkeys(design.crossed(pair)):
        i, j = numbers[first], numbers[second]
        for run in segments((first.windows, second.windows), len(bands)):
            a, b = first.windows.sets[run.start], second.windows.sets[run.start]
            spectrum = _pseudo_noise(grid, noise, first.field + second.field, a, b, bands.top)
            bias[i, j, run] = bias[j, i, run] = bands.average(spectrum)[run]
    return grid.team.add(bias)


def _scaled(design: Design, rms: Mapping[str, RealMap], run: range) -> Design:
    """Return the design of a run of bands that share their windows, with those times the `rms`."""
    windows = {}
    scaled: dict[str, Map] = {}  # by key, so that roles share their equal windows
    for role, band_windows in design.windows[0].items():
        part, window_set = part_of_role(role), band_windows.sets[run.start]
        keys = [f"{key} {part}" for key in window_set.keys]
        for key, window in zip(keys, window_set.terms.values()):
            if key not in scaled:
                scaled[key] = window * rms[part]
        windows[role] = BandWindows((WindowSet.of(map(scaled.get, keys), keys),) * len(run))
    bands = Bands(design.bands.edges[run.start : run.stop + 1], design.bands.weighting)
    return replace(design, bands=bands, windows=(windows,))


def modulated_noise_bias(
    design: Design, rms: Mapping[str, RealMap], spectra: Spectra, threads: int
) -> BandPowers:
    """Compute P N for a design of one map, whose noise is `rms` times an isotropic field.

    That is the coupling of the windows times the rms, applied to the field's `spectra` (3, l).
    `rms` has a map for "T" and for "P". The result is (masked field, masked field, band).
    """
    numbers = design.masked_fields
    bias = np.zeros((len(numbers), len(numbers), len(design.bands)))
    (pair,) = design.pairs
    for run in segments((masked.windows for masked in numbers), len(design.bands)):
        scaled = _scaled(design, rms, run)
        plan = CouplingPlan(design.grid, scaled.bands, design.lmax_signal, kernels_needed(scaled))
        kernels = plan.alone(threads)
        for (first, second), scaled_fields in zip(design.crossed(pair), scaled.crossed(pair)):
            i, j = numbers[first], numbers[second]
            blocks = blocks_between(kernels, *scaled_fields)
            bias[i, j, run] = bias[j, i, run] = sum(
                blocks[x + x] @ spectrum for x, spectrum in zip(FIELDS, spectra) if x + x in blocks
            )
    return bias
