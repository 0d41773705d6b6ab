"""Skies for users to put through a filter of their own: the same phases as pure T, E and B."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from xpure.arrays import Spectra
from xpure.estimator.bands import Bands
from xpure.instrument.channel import Channel, observe
from xpure.instrument.response import Response
from xpure.names import FIELDS
from xpure.simulation.realisations import Stream, generator_for
from xpure.sphere.grids.box import Box
from xpure.sphere.grids.grid import Grid
from xpure.sphere.stokes import Stokes
from xpure.sphere.transforms.gaussian import draw_multipoles

CONTRAST = 0.9  # each band's power is this much above or below the mean


@dataclass(frozen=True, eq=False)
class TrialSkies:
    """Sets of three skies, each with only T, only E or only B, to measure a transfer matrix.

    `power` (3, l) is the mean C_l of T, E and B, after the beam. `box` is that of images.
    """

    grid: Grid
    bands: Bands
    power: Spectra
    seed: int
    frame: str | None
    box: Box | None

    def draw(self, index: int, threads: int) -> Iterator[tuple[str, Stokes]]:
        """Yield the three skies of one set, each with the name of its field.

        Bands are raised and lowered at random, which tells where filtered power comes from. Odd
        sets undo the even ones before them.
        """
        ell = np.arange(self.power.shape[1])
        for_signs = generator_for(self.seed, Stream.FILTER_INPUTS, index // 2, 0)
        for_phases = generator_for(self.seed, Stream.FILTER_INPUTS, index, 1)
        signs = for_signs.choice([-1, 1], len(self.bands)) * (-1) ** index
        amplitudes = np.sqrt(self.power * (1 + CONTRAST * signs)[self.bands.band_of(ell)])
        unit = draw_multipoles(np.ones((1, 1, len(ell))), for_phases)
        multipoles = [np.repeat(block, 3, axis=0) for block in unit]
        for field, alone in zip(FIELDS, np.eye(3)):
            channel = Channel(field, FIELDS, Response(amplitudes * alone[:, None]))
            yield field, observe(self.grid, multipoles, channel, threads)
