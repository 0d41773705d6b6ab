"""Many bands in one probe of the trace.

Bands that lie far apart hardly correlate. So a probe can have signs on every few bands at once,
like the teeth of a comb, and what arrives in a band is put down to the nearest tooth. What the
other teeth add is aliasing. It is no more than what arrives halfway between two, which checks it.

A raw covariance is (row, band, row, band), over the rows of a data vector and the solved bands.
"""

from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from xpure.arrays import Reals

LEAST_SPACING = 4  # with less, no band lies far enough from all teeth to show the aliasing
LONE = 1 << 30  # the spacing of a single tooth


class Cell(NamedTuple):
    """What arrives in a `band` counts for this `tooth` with a `share` of 1, or at a tie 1/2."""

    tooth: int
    band: int
    share: float


class Comb(NamedTuple):
    """The bands that have signs in one probe. They lie at least `spacing` apart."""

    teeth: tuple[int, ...]
    spacing: int = LONE

    def cells(self, band_count: int) -> list[Cell]:
        """Give every band to its nearest teeth."""
        cells = []
        for band in range(band_count):
            distances = np.abs(np.array(self.teeth) - band)
            nearest = np.array(self.teeth)[distances == distances.min()].tolist()
            cells += [Cell(tooth, band, 1 / len(nearest)) for tooth in nearest]
        return cells


def combs_of(bands: Iterable[int], spacing: int) -> list[Comb]:
    """Deal some bands to combs of this spacing."""
    by_phase: dict[int, list[int]] = {}
    for band in bands:
        by_phase.setdefault(band % spacing, []).append(band)
    return [Comb(tuple(t), spacing if len(t) > 1 else LONE) for t in by_phase.values()]


def spacing_for(couplings: Iterable[Reals], tolerance: float) -> int:
    """Return the least spacing at which these matrices (band, band) promise tolerable aliasing.

    Bands correlate about as strongly as the windows couple them.
    """
    spacing = LEAST_SPACING
    for matrix in map(np.abs, couplings):
        own = np.diag(matrix).clip(1e-300)
        shares = np.sqrt(matrix / own * matrix.T / own[:, None])
        by_distance = [np.median(np.diag(shares, distance)) for distance in range(len(matrix))]
        while spacing < len(matrix) and _between_teeth(by_distance, spacing) > tolerance:
            spacing += 1
    return spacing


def _between_teeth(by_distance: Sequence[float], spacing: int) -> float:
    """Add up what arrives halfway between two teeth, in the middle of the bands."""
    near = by_distance[: max(len(by_distance) // 2, spacing) + 1]
    return sum(near[spacing // 2 :: spacing]) + sum(near[spacing - spacing // 2 :: spacing])


def aliasing(comb: Comb, variances: Reals, band_count: int) -> dict[int, float]:
    """Bound the share of each tooth's variances that comes from the other teeth.

    `variances` (cell, spectrum) are what a probe found between the same spectrum in the tooth and
    the band of each cell. The two sides of a tooth are averaged, as spectra rise or fall.
    """
    if len(comb.teeth) == 1:
        return {comb.teeth[0]: 0.0}
    by_cell = {cell[:2]: np.abs(row) for cell, row in zip(comb.cells(band_count), variances)}
    shares, half = {}, comb.spacing // 2
    for tooth in comb.teeth:
        sides = [by_cell[tooth, b] for b in (tooth - half, tooth + half) if (tooth, b) in by_cell]
        between = np.prod(np.power(sides, 1 / len(sides)), axis=0)
        shares[tooth] = float(np.max(between / by_cell[tooth, tooth].clip(1e-300)))
    return shares


def raw_covariance(
    found: Mapping[Comb, Reals], comb_of: Sequence[Comb], band_count: int, *, is_symmetric: bool
) -> Reals:
    """Put together what some combs have `found`, each (cell, row in the tooth, row in the band).

    `comb_of` says which comb counts for each probed band. Those that found nothing give 0. If the
    covariance `is_symmetric`, two bands take their block from the one with the wider comb.
    """
    rows = next(iter(found.values())).shape[1]
    raw = np.zeros((rows, len(comb_of), rows, band_count))
    for comb, blocks in found.items():
        for (tooth, band, share), block in zip(comb.cells(band_count), blocks):
            if comb_of[tooth] == comb:
                raw[:, tooth, :, band] = share * block
    if is_symmetric:
        spacings = np.array([comb.spacing for comb in comb_of])
        for narrow, wide in zip(*np.nonzero(spacings[:, None] < spacings)):
            raw[:, narrow, :, wide] = raw[:, wide, :, narrow].T
    return raw


def own_variances(comb: Comb, comb_of: Sequence[Comb], blocks: Reals, decoupling: Reals) -> Reals:
    """Return what one probe of a comb adds to the variances of the band powers.

    `blocks` are what it found, and `decoupling` (band power, row, band) gives the band powers.
    """
    variances = np.zeros(len(decoupling))
    for (tooth, band, share), block in zip(comb.cells(decoupling.shape[2]), blocks):
        if comb_of[tooth] == comb:
            variances += share * np.sum(decoupling[..., tooth] @ block * decoupling[..., band], 1)
    return variances
