"""The bias on pseudo-spectra of noise that is white, or an isotropic field times a map."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from xpure.arrays import BandPowers, RealMap, Spectra
from xpure.estimator.bands import Bands
from xpure.estimator.coupling import CouplingPlan, kernels_needed, response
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
    """The mean pseudo-spectrum of the own pixels' noise for l <= lmax, for two fields."""
    c = [spin_weight(2 - k, lmax) for k in range(3)]
    total = np.zeros(lmax + 1)
    for part in pixel_chunks(grid.size):
        squared = grid.weights(part) ** 2
        n = PixelCovariance({k: v * squared for k, v in noise.part(part).components.items()})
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
    return total / (4 * np.pi)


def pixel_noise_bias(design: Design, map_index: int, noise: PixelCovariance) -> BandPowers:
    """(mode, mode, band), for noise in this map alone."""
    grid, bands = design.grid, design.bands
    bias = np.zeros((len(design.masked_fields), len(design.masked_fields), len(bands)))
    pair = next(p for p in design.pairs if p.first == p.second == map_index)
    for first, second in {
        design.masked_fields_of(f, pair, s) for f in design.formalisms for s in pair.spectra
    }:
        i, j = design.masked_fields[first], design.masked_fields[second]
        for run in segments((first.windows, second.windows), len(bands)):
            sets = first.windows.sets[run.start], second.windows.sets[run.start]
            spectrum = _pseudo_noise(grid, noise, first.field + second.field, *sets, bands.top)
            bias[i, j, run] = bias[j, i, run] = bands.average(spectrum)[run]
    return grid.team.add(bias)


def _scaled(design: Design, rms: Mapping[str, RealMap], run: range) -> Design:
    """A run of bands that share their windows, with those multiplied by the rms of the noise."""
    windows, made = {}, dict[str, object]()
    for role, own in design.windows[0].items():
        part, window_set = part_of_role(role), own.sets[run.start]
        keys = [f"{key} {part}" for key in window_set.keys]
        for key, window in zip(keys, window_set.terms.values()):
            if key not in made:
                made[key] = window * rms[part]
        windows[role] = BandWindows((WindowSet.of(map(made.get, keys), keys),) * len(run))
    bands = Bands(design.bands.edges[run.start : run.stop + 1], design.bands.weighting)
    return replace(design, bands=bands, windows=(windows,))


def modulated_noise_bias(
    design: Design, rms: Mapping[str, RealMap], spectra: Spectra, threads: int
) -> BandPowers:
    """(mode, mode, band) for a design of one map, whose noise is `rms` times an isotropic field.

    That is the coupling of the windows times the rms, applied to the field's `spectra` (3, l).
    """
    bias = np.zeros((len(design.masked_fields), len(design.masked_fields), len(design.bands)))
    (pair,) = design.pairs
    for run in segments((mode.windows for mode in design.masked_fields), len(design.bands)):
        scaled = _scaled(design, rms, run)
        plan = CouplingPlan(design.grid, scaled.bands, design.lmax_signal, kernels_needed(scaled))
        kernels = plan.alone(threads)
        for formalism in design.formalisms:
            for name in pair.spectra:
                i, j = (
                    design.masked_fields[mode]
                    for mode in design.masked_fields_of(formalism, pair, name)
                )
                blocks = response(kernels, *scaled.masked_fields_of(formalism, pair, name))
                bias[i, j, run] = bias[j, i, run] = sum(
                    blocks[2 * x] @ own for x, own in zip(FIELDS, spectra) if 2 * x in blocks
                )
    return bias
