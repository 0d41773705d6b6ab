"""The response of pseudo-spectra to sky and noise, through filters that have a transpose.

With A_X from pixels to the band's multipoles of mode X, F the filter and Y the synthesis, a vector
z on those multipoles gives u_X = Y^T F^T A_X^T z. Summed over an orthonormal set of z,

    response of XY to C_l'^{X'Y'} = sum_m u_X^{X'}(l', m) conj(u_Y^{Y'}(l', m))

A part of the set estimates that sum. The same z without F, whose sum is the exact coupling, take
out most of its scatter.
"""

from collections.abc import Iterable, Iterator, Sequence
from functools import cached_property
from itertools import islice, product
from typing import NamedTuple

import numpy as np

from xpure.arrays import Indices, Multipoles, Reals, Spectra
from xpure.digest import digest
from xpure.estimator.band_modes import BandModes
from xpure.estimator.design import Design, MaskedField, Pair
from xpure.estimator.pseudo import FieldStream, adjoint
from xpure.instrument.channel import Channel, back_to_sky
from xpure.instrument.data_model import DataModel
from xpure.instrument.filters import Chain
from xpure.instrument.survey_noise import LinkedNoise
from xpure.names import FIELDS, part_of
from xpure.simulation.realisations import Stream, generator_for
from xpure.sphere.stokes import Stokes
from xpure.sphere.transforms.harmonics import clip_blocks, cross_power, m_passes, pass_count

BATCH_PIXELS = 1 << 21  # probes go together up to this, which pays with many templates
LARGEST_BATCH = 4


def orthogonal_probes(modes: BandModes, indices: Iterable[int]) -> Iterator[Reals]:
    """Rows of a Hartley transform, shuffled and signed. All `modes.count` together are exact."""
    generator = generator_for(0, Stream.FILTER_PROBES, modes.ell.start, modes.ell.stop)
    rows, columns = (generator.permutation(modes.count) for _ in range(2))
    signs = generator.choice([-1.0, 1.0], modes.count)
    for index in indices:
        angle = rows[index] * columns % modes.count * (2 * np.pi / modes.count)
        yield signs * (np.cos(angle) + np.sin(angle))


class Control(NamedTuple):
    """How much of the unfiltered probe is taken out of each leg, and up to which l'."""

    shares: Reals
    lmax: int


class Sums(NamedTuple):
    """Of some probes of a band, less their control.

    `power` is (component, component, l') and `noise` (mode, mode), both summed. `totals` are each
    probe's pseudo-spectra of a fiducial sky and the noise, (probe, mode, mode).
    """

    power: Spectra
    noise: Reals
    totals: Reals


class Leg(NamedTuple):
    """Stands for all modes of its field, windows and operator, and sees `fields` of the sky."""

    mode: MaskedField
    channel: Channel
    fields: str
    components: slice

    @property
    def own_fields(self) -> str:
        return "T" if self.mode.field == "T" else "EB"

    @property
    def template_count(self) -> int:
        fit = self.channel.deprojection
        return len(fit.templates.names.get(part_of(self.mode.field), ())) if fit else 0

    @property
    def is_changed(self) -> bool:
        return bool(self.channel.filter or self.template_count)


class _Stages(NamedTuple):
    """A probe in the pixels of one leg: as it is, back through the templates, and the filter."""

    plain: Stokes
    deprojected: Stokes
    filtered: Stokes


class NoiseTerm(NamedTuple):
    """One noise, and for each link that has it, the masked fields of its target and its source."""

    noise: LinkedNoise
    ends: list[tuple[list[MaskedField], list[MaskedField]]]


class Prober:
    """Sends probes through the filters of some `pairs`, and of all maps that are `alike`."""

    def __init__(
        self,
        design: Design,
        model: DataModel,
        alike: Sequence[Sequence[int]],
        pairs: Sequence[Pair],
    ) -> None:
        self.design, self.model, self.channels, self.pairs = design, model, model.channels, pairs
        used = {index for pair in pairs for index in (pair.first, pair.second)}
        self.alike = {maps[0]: maps for maps in alike if maps[0] in used}
        bands, team = design.bands, design.grid.team
        self.modes = [BandModes(bands, band, team=team) for band in range(len(bands))]
        self.legs: list[Leg] = []
        self.leg_of: dict[MaskedField, int] = {}
        numbers: dict[object, int] = {}
        for mode in design.masked_fields:
            if any(mode.map_index in maps for maps in self.alike.values()):
                channel = self.channels[mode.map_index]
                kind = mode.field, mode.windows.key, channel.operator.key
                if kind not in numbers:
                    numbers[kind] = len(self.legs)
                    self._add_leg(mode, channel)
                self.leg_of[mode] = numbers[kind]
        self.noisy = self._noisy()

    def _add_leg(self, mode: MaskedField, channel: Channel) -> None:
        fields = channel.fields if channel.operator.mixes else "T" if mode.field == "T" else "EB"
        start = self.component_count
        self.legs.append(Leg(mode, channel, fields, slice(start, start + len(fields))))

    @property
    def component_count(self) -> int:
        return self.legs[-1].components.stop if self.legs else 0

    @cached_property
    def key(self) -> str:
        return digest(
            self.design.key, self.design.formalisms, self.model.key, self.pairs, self.alike
        )

    @property
    def template_count(self) -> int:
        return sum(leg.template_count for leg in self.legs)

    @property
    def batch_size(self) -> int:
        return int(np.clip(BATCH_PIXELS // self.design.grid.total, 1, LARGEST_BATCH))

    def template_probes(self, modes: BandModes, threads: int) -> Reals:
        """Orthogonal probes that span all that the templates put into the band.

        Deprojection leaves any other probe as it is, so these few are exact.
        """
        grid, blocks, columns = self.design.grid, modes.blocks, []
        for leg in (leg for leg in self.legs if leg.template_count):
            assert leg.channel.deprojection is not None
            part, stream = part_of(leg.mode.field), FieldStream([leg.mode], modes.band)
            for template in leg.channel.deprojection.templates.maps.parts[part]:
                maps = [Stokes.of(part, template)] * len(self.channels)
                found = stream.multipoles(grid, maps, modes.lmax, blocks, threads)
                columns.append(modes.packed(own for (own,) in found))
        basis = np.linalg.qr(np.transpose(columns))[0].T
        return basis * np.sqrt(len(basis))

    def _in_pixels(self, leg: Leg, modes: BandModes, probes: Reals, threads: int) -> list[_Stages]:
        field, windows = leg.mode.field, leg.mode.windows.sets[modes.band]
        maps = [
            adjoint(self.design.grid, field, windows, modes.unpacked(z), modes.lmax, threads)
            for z in probes
        ]
        stages = [Stokes.of(part_of(field), np.array(maps))]
        for step in (leg.channel.deprojection, leg.channel.filter):
            stages.append(Chain.of([step]).transpose(stages[-1]))
        return [_Stages(*(own.row(n) for own in stages)) for n in range(len(probes))]

    def kept_shares(self, modes: BandModes, threads: int) -> Reals:
        """Roughly how much of each leg passes, from a probe that takes no other part."""
        generator = generator_for(0, Stream.FILTER_PROBES, modes.ell.start)
        probe, products = generator.choice([-1.0, 1.0], (1, modes.count)), []
        for leg in self.legs:
            plain, _, filtered = self._in_pixels(leg, modes, probe, threads)[0]
            products.append((plain.dot(filtered), plain.dot(plain)))
        kept, whole = self.design.grid.team.add(np.array(products)).T
        return np.clip(kept / whole, 0, 1).round(2)

    def _multipoles(
        self, maps: Stokes, fields: str, lmax: int, blocks: Sequence[range], threads: int
    ) -> Iterator[list[Multipoles]]:
        grid, channel = self.design.grid, self.channels[0]  # all have a pixel window, or none
        streams = [
            back_to_sky(grid, channel, maps.parts[part], lmax, blocks, threads)
            for part in dict.fromkeys(map(part_of, fields))
        ]
        return ([own for part in parts for own in part] for parts in zip(*streams))

    def _power(self, stages: Sequence[_Stages], control: Control, threads: int) -> Spectra:
        grid, lmax, count = self.design.grid, self.design.lmax_signal, self.component_count
        shares = np.repeat(control.shares, [len(leg.own_fields) for leg in self.legs])
        places = [
            leg.components.start + leg.fields.index(x) for leg in self.legs for x in leg.own_fields
        ]
        power = np.zeros((count, count, lmax + 1))
        plain = np.zeros((len(places), len(places), control.lmax + 1))
        for blocks in m_passes(grid, lmax, pass_count(grid, 2 * count, lmax)):
            near = clip_blocks(blocks, control.lmax) if shares.any() else []
            whole_range, controls = [], {}
            for n, (leg, own) in enumerate(zip(self.legs, stages)):
                whole_range.append(
                    self._multipoles(own.filtered, leg.fields, lmax, blocks, threads)
                )
                if shares.any() and leg.is_changed:
                    setting = leg.own_fields, control.lmax, near, threads
                    controls[n] = self._multipoles(own.plain, *setting)
            for index, (block, *found) in enumerate(zip(blocks, *whole_range)):
                start = block.start
                power[..., start:] += cross_power([a for own in found for a in own], start == 0)
                if index < len(near):
                    cut = slice(len(near[index])), slice(control.lmax + 1 - start)
                    found = [next(controls[n]) if n in controls else a for n, a in enumerate(found)]
                    values = [a[cut] for own in found for a in own]
                    plain[..., start:] += cross_power(values, start == 0)
        taken = np.minimum.outer(shares, shares)[..., None] * plain
        power[..., : control.lmax + 1][np.ix_(places, places)] -= taken
        return power

    def _noisy(self) -> list[NoiseTerm]:
        """List the noise between the pairs' maps, gathered where noise and legs are the same."""
        probed = {
            frozenset(ends)
            for pair in self.pairs
            for ends in product(self.alike[pair.first], self.alike[pair.second])
        }
        terms: dict[object, NoiseTerm] = {}
        for link, noise in self.model.noise.models.items():
            if frozenset(link) in probed:
                targets, sources = ([f for f in self.leg_of if f.map_index == end] for end in link)
                kind = noise.key, tuple(self.legs_of(targets)), tuple(self.legs_of(sources))
                terms.setdefault(kind, NoiseTerm(noise, [])).ends.append((targets, sources))
        return list(terms.values())

    def _noise(self, stages: Sequence[_Stages], shares: Reals, threads: int) -> Reals:
        """Compute one probe's noise bias (masked field, masked field), less its control."""
        numbers = self.design.masked_fields
        bias = np.zeros((len(numbers), len(numbers)))
        for noise, ends in self.noisy:
            target_legs, source_legs = map(self.legs_of, ends[0])
            products = np.zeros((len(source_legs), len(target_legs)))
            for row, leg in zip(products, source_legs):
                image = noise.before_templates.apply(stages[leg].deprojected, threads)
                row += [image.dot(stages[other].deprojected) for other in target_legs]
                if shares[leg]:
                    image = noise.model.apply(stages[leg].plain, threads)
                    control = [image.dot(stages[other].plain) for other in target_legs]
                    row -= shares[target_legs].clip(max=shares[leg]) * control
            for targets, sources in ends:
                bias[np.ix_([numbers[f] for f in sources], [numbers[f] for f in targets])] = (
                    products
                )
        return bias

    def legs_of(self, modes: Iterable[MaskedField]) -> Indices:
        return np.array([self.leg_of[mode] for mode in modes])

    @cached_property
    def _fiducial(self) -> list[tuple[slice, slice, Spectra, list[int], list[int]]]:
        """For two modes: their components, the sky between these, and the modes that are alike."""
        design, result = self.design, dict[object, tuple]()

        def alike(mode: MaskedField) -> list[int]:
            maps = self.alike[mode.map_index]
            like = (m for m in self.leg_of if self.leg_of[m] == self.leg_of[mode])
            return [design.masked_fields[m] for m in like if m.map_index in maps]

        for pair in self.pairs:
            seen = self.model.signal(pair.first, pair.second)
            for both in {
                design.masked_fields_of(f, pair, s) for f in design.formalisms for s in pair.spectra
            }:
                legs = [self.legs[n] for n in self.legs_of(both)]
                fields = np.ix_(*([FIELDS.index(x) for x in leg.fields] for leg in legs))
                components = legs[0].components, legs[1].components
                result[both] = *components, seen[fields], alike(both[0]), alike(both[1])
        return list(result.values())

    def run(
        self, modes: BandModes, probes: Iterable[Reals], control: Control, threads: int
    ) -> Sums:
        count, remaining = len(self.design.masked_fields), iter(probes)
        power = np.zeros((*[self.component_count] * 2, self.design.lmax_signal + 1))
        noise, totals = np.zeros((count, count)), []
        while batch := list(islice(remaining, self.batch_size)):
            by_leg = [self._in_pixels(leg, modes, np.array(batch), threads) for leg in self.legs]
            for stages in zip(*by_leg):
                own, total = self._power(stages, control, threads), np.zeros((count, count))
                for first, second, seen, rows, columns in self._fiducial:
                    value = np.sum(own[first, second] * seen)
                    total[np.ix_(rows, columns)] = total[np.ix_(columns, rows)] = value
                of_noise = self._noise(stages, control.shares, threads)
                power, noise = power + own, noise + of_noise
                totals.append(total + of_noise)
        return Sums(*map(self.design.grid.team.add, (power, noise, np.array(totals))))
