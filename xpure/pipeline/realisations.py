"""Observed maps, realisations and probes, pushed through the estimator on all ranks.

Each finished realisation or probe is a cache entry of its own, so a run resumes on any number
of ranks, and a higher count computes only what is new.
"""

import logging
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from xpure.arrays import Array
from xpure.estimator.batch import batch_size, binned_pseudo_spectra
from xpure.estimator.design import Design
from xpure.estimator.pseudo import Stokes, data_passes, pseudo_spectra
from xpure.formats.cache import digest
from xpure.pipeline.context import Context
from xpure.pipeline.journal import progress
from xpure.pipeline.map_files import clean, open_stokes
from xpure.pipeline.survey import Survey, channel_digest
from xpure.stats.simulation import Stream, simulate, with_noise
from xpure.stats.trace import probe_covariance

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Part:
    """One of `count` jobs that share the realisations and probes, numbered from 0."""

    index: int = 0
    count: int = 1

    def of(self, total: int) -> list[int]:
        return list(range(self.index, total, self.count))


class Sampler:
    def __init__(self, survey: Survey, design: Design, context: Context, part: Part) -> None:
        self.survey, self.design, self.context, self.part = survey, design, context, part
        self.seed = survey.config.simulations.seed
        self.channels = [entry.simulated for entry in survey.maps.values()]
        modes = [(mode.map_index, mode.field, mode.windows.key) for mode in design.modes]
        self.design_key = digest(modes, design.bands.edges, design.bands.weighting)

    def _model_key(self) -> str:
        channels = [channel_digest(channel) for channel in self.channels]
        return digest(self.design_key, self.survey.rotated_sky, channels, self.seed)

    def _draw(self, stream: Stream, index: int, without_noise: Sequence[str] = ()) -> list[Stokes]:
        channels = [replace(c, noise=None) if c.name in without_noise else c for c in self.channels]
        return simulate(
            self.design.grid,
            self.survey.rotated_sky,
            channels,
            seed=self.seed,
            stream=stream,
            index=index,
            threads=self.context.threads,
        )

    def _unweighted(self, name: str, maps: Stokes) -> Stokes:
        """A map file without the window that it was multiplied by, if it was."""
        if not self.survey.config.maps[name].premultiplied:
            return maps
        roles = self.design.windows[list(self.survey.maps).index(name)]

        def divided(values: Array | None, role: str) -> Array | None:
            if values is None:
                return None
            window = roles[role].sets[0].w0
            return np.divide(values, window, out=np.zeros_like(values), where=window != 0)

        return Stokes(divided(maps.t, "temperature"), divided(maps.p, "standard"))

    def _read(self, name: str, path: Path) -> Stokes:
        survey, entry = self.survey, self.survey.maps[name]
        settings = survey.config.maps[name]
        file = open_stokes(survey.sources, path, name, settings, entry.channel.fields)
        maps = file.read(survey.sources, survey.grid)
        clean(maps, survey.grid, entry.support, str(path), None, settings.remove)
        return self._unweighted(name, maps)

    def _blank(self, name: str) -> Stokes:
        fields, size = self.survey.maps[name].channel.fields, self.design.grid.size
        return Stokes(
            np.zeros(size) if "T" in fields else None,
            np.zeros(size, complex) if "E" in fields else None,
        )

    def observed_flags(self) -> list[bool]:
        mock = self.survey.config.simulations.mock_data
        return [mock or entry.observed is not None for entry in self.survey.maps.values()]

    def observed_maps(self) -> list[Stokes]:
        """The files, or in place of one that is absent, mock data or zeros. Collective."""
        survey, world = self.survey, self.context.world
        mock = None
        if survey.config.simulations.mock_data and any(
            e.observed is None for e in survey.maps.values()
        ):
            mock = world.on_root(lambda: self._draw(Stream.MOCK_DATA, 0))
        result = []
        for index, (name, entry) in enumerate(survey.maps.items()):
            if entry.observed is None:
                result.append(self._blank(name) if mock is None else mock[index])
                continue
            maps = self._unweighted(name, entry.observed)
            if survey.config.maps[name].add_noise:
                maps = with_noise(maps, entry.simulated, self.seed, Stream.MOCK_DATA, 0)
            result.append(maps)
        return result

    def observed_pseudo_spectra(self) -> Array:
        """(mode, mode, l), on the root. The ranks share the orders m."""
        bands, context = self.design.bands, self.context
        last_edge = max(bands.edges[-1], self.survey.lmax + 1)
        design = replace(self.design, bands=replace(bands, edges=(*bands.edges[:-1], last_edge)))
        passes = context.world.mine(data_passes(design, context.world.size))
        spectra = pseudo_spectra(design, self.observed_maps(), passes, threads=context.threads)
        spectra = np.ascontiguousarray(spectra)
        context.world.add_up(spectra)
        return spectra

    def _binned(
        self,
        label: str,
        total: int,
        key_of: Callable[[int], str] | None,
        maps_of: Callable[[int], list[Stokes]],
    ) -> Iterator[Array]:
        """Compute what the cache lacks; then, on the root, the entries of all realisations.

        Without `key_of`, the maps come from files, and the key is the hash of what was read.
        """
        context, world, cache = self.context, self.context.world, self.context.cache
        indices, keys = self.part.of(total), {}
        todo = indices
        if key_of is not None:
            keys = {index: key_of(index) for index in indices}
            todo = world.broadcast(
                [
                    i
                    for i in indices
                    if world.is_root and cache.load("realisations", keys[i]) is None
                ]
            )
        own = todo[world.rank :: world.size]
        batches = np.array_split(own, -(-len(own) // batch_size(self.design))) if own else []
        computed = 0
        for batch in progress(batches, label, len(todo), world.is_root, [len(b) for b in batches]):
            wanted, draw = batch.tolist(), maps_of
            if key_of is None:
                held = {index: maps_of(index) for index in wanted}
                for index, maps in held.items():
                    keys[index] = digest(self.design_key, [(m.t, m.p) for m in maps])
                wanted = [i for i in wanted if cache.load("realisations", keys[i]) is None]
                draw = held.__getitem__
            values = binned_pseudo_spectra(self.design, draw, wanted, threads=context.threads)
            for index, value in zip(wanted, values):
                cache.store("realisations", keys[index], {"binned": value})
            computed += len(wanted)
        for theirs in world.gather({index: keys[index] for index in own}):
            keys.update(theirs)
        computed = sum(world.gather(computed))
        log.info("  %s: %d computed, %d from the cache", label, computed, len(indices) - computed)
        return (self._stored("realisations", keys[i], "binned") for i in indices)

    def _stored(self, kind: str, key: str, name: str) -> Array:
        arrays = self.context.cache.load(kind, key)
        if arrays is None:
            raise OSError(0, "an entry vanished while the job ran", str(self.context.cache.folder))
        return arrays[name]

    def monte_carlo(self) -> Iterator[Array]:
        """Binned pseudo-spectra (mode, mode, band) of each realisation."""
        maps = self.survey.maps
        noisy = [name for name, entry in maps.items() if entry.noise_files]

        def from_files(index: int) -> list[Stokes]:
            return [self._read(name, entry.simulation_files[index]) for name, entry in maps.items()]

        def drawn(index: int) -> list[Stokes]:
            result = dict(zip(maps, self._draw(Stream.MONTE_CARLO, index, noisy)))
            for name in noisy:
                result[name] = result[name] + self._read(name, maps[name].noise_files[index])
            return list(result.values())

        if any(entry.simulation_files for entry in maps.values()):
            return self._binned("realisations", self.survey.count, None, from_files)
        model = self._model_key()
        key_of = None if noisy else lambda index: digest(model, index)
        return self._binned("realisations", self.survey.count, key_of, drawn)

    def noise_only(self) -> Iterator[Array]:
        """The same for the users' noise simulations, with zeros for a map that has no more."""
        maps = self.survey.maps

        def read(index: int) -> list[Stokes]:
            return [
                self._read(name, e.noise_files[index])
                if index < len(e.noise_files)
                else self._blank(name)
                for name, e in maps.items()
            ]

        total = max(len(entry.noise_files) for entry in maps.values())
        return self._binned("noise simulations", total, None, read)

    def probes(self) -> dict[str, Iterator[Array]]:
        """By formalism, each probe's covariance of the pseudo-band powers."""
        context, world, model = self.context, self.context.world, self._model_key()
        indices = self.part.of(self.survey.config.covariance.probes)
        keys = {(f, i): digest(model, f, i) for f in self.design.formalisms for i in indices}
        todo = world.broadcast(
            [
                t
                for t, key in keys.items()
                if world.is_root and context.cache.load("probes", key) is None
            ]
        )
        for formalism, index in context.my_share(todo, "probes"):
            covariance = probe_covariance(
                self.design,
                formalism,
                self.survey.rotated_sky,
                self.channels,
                self._draw(Stream.PROBES, index),
                threads=context.threads,
            )
            context.cache.store("probes", keys[formalism, index], {"covariance": covariance})
        world.wait()
        log.info("  probes: %d computed, %d from the cache", len(todo), len(keys) - len(todo))

        def stored(formalism: str) -> Iterator[Array]:
            return (self._stored("probes", keys[formalism, i], "covariance") for i in indices)

        return {formalism: stored(formalism) for formalism in self.design.formalisms}
