"""The sky as a sum of Gaussian components, which each map sees with scales of its own."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from xpure.arrays import Multipoles, Spectra
from xpure.sky.theory import rotated
from xpure.sphere.distributed.team import Team
from xpure.sphere.transforms.gaussian import draw_multipoles


@dataclass(frozen=True, eq=False)
class Sky:
    """`spectra` is C_l (component, component, 3, 3, l). The first is the CMB, unlike the rest."""

    spectra: Spectra

    @classmethod
    def of(cls, *components: Spectra) -> "Sky":
        """Of independent components, each (3, 3, l)."""
        return cls(np.einsum("ab,axyl->abxyl", np.eye(len(components)), components))

    def __len__(self) -> int:
        return len(self.spectra)

    @property
    def cmb(self) -> Spectra:
        return self.spectra[0, 0]

    def rotated(self, angle: float) -> "Sky":
        return Sky(rotated(self.spectra, angle))

    def towards(self, scales: Sequence[float]) -> Spectra:
        """(component x 3, 3, l): between the components' fields and those of one map."""
        mixed = np.einsum("b,abxyl->axyl", np.array(scales), self.spectra)
        return mixed.reshape(-1, *mixed.shape[2:])

    def between(self, first: Sequence[float], second: Sequence[float]) -> Spectra:
        """(3, 3, l) for two maps with these scales."""
        return np.tensordot(np.outer(first, second), self.spectra, 2)

    def foreground_matrix(self) -> Spectra:
        """(n, n, l) over the T, E and B of all components but the CMB."""
        size = 3 * (len(self) - 1)
        return self.spectra[1:, 1:].swapaxes(1, 2).reshape(size, size, self.spectra.shape[-1])

    def draw(
        self, cmb: np.random.Generator, others: np.random.Generator, team: Team
    ) -> Iterator[Multipoles]:
        """Blocks (component x 3, m, l). With two generators, foregrounds leave the CMB as it is."""
        matrix = self.foreground_matrix()
        present = np.flatnonzero(matrix.any(axis=(1, 2)))
        foregrounds = draw_multipoles(matrix[np.ix_(present, present)], others, team)
        for first, rest in zip(draw_multipoles(self.cmb, cmb, team), foregrounds):
            block = np.pad(first, ((0, len(matrix)), (0, 0), (0, 0))) if len(matrix) else first
            block[3 + present] = rest
            yield block
