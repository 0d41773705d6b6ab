"""The sky as a sum of Gaussian components, which each map sees with scales of its own."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from xpure.arrays import Multipoles, Spectra
from xpure.sky.theory import rotated
from xpure.sphere.distributed.team import Team
from xpure.sphere.transforms.gaussian import draw_multipoles


@dataclass(frozen=True, eq=False)
class Sky:
    """The C_l between all components, in uK^2: `spectra` (component, component, 3, 3, l).

    The first component is the CMB, which is independent of the others.
    """

    spectra: Spectra

    @classmethod
    def of(cls, *components: Spectra) -> "Sky":
        """Build a sky of independent components, each (3, 3, l)."""
        return cls(np.einsum("ab,axyl->abxyl", np.eye(len(components)), components))

    def __len__(self) -> int:
        return len(self.spectra)

    @property
    def cmb(self) -> Spectra:
        return self.spectra[0, 0]

    @cached_property
    def matrix(self) -> Spectra:
        """Return the spectra as one matrix in each l: (component x field, the same, l)."""
        return self.spectra.swapaxes(1, 2).reshape(3 * len(self), 3 * len(self), -1)

    def rotated(self, angle: float) -> "Sky":
        """Return this sky with Q + iU multiplied by exp(2 i angle), for an angle in radians."""
        return Sky(rotated(self.spectra, angle))

    def between(self, first: Sequence[float], second: Sequence[float]) -> Spectra:
        """Return the C_l (3, 3, l) between two maps with these scales, before any beam."""
        return np.tensordot(np.outer(first, second), self.spectra, 2)

    def draw(
        self, cmb: np.random.Generator, others: np.random.Generator, team: Team
    ) -> Iterator[Multipoles]:
        """Draw one realisation, as blocks (component x field, m, l).

        With a generator of their own, foregrounds leave the CMB of a seed as it is.
        """
        present = 3 + np.flatnonzero(self.matrix[3:].any(axis=(1, 2)))
        foregrounds = draw_multipoles(self.matrix[np.ix_(present, present)], others, team)
        for block, rest in zip(draw_multipoles(self.cmb, cmb, team), foregrounds):
            if len(self) > 1:
                block = np.pad(block, ((0, len(self.matrix) - 3), (0, 0), (0, 0)))
                block[present] = rest
            yield block
