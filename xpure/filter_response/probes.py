"""Filter probes: the response of pseudo-spectra to sky and noise, through filters with a transpose.

Let A_X take pixels to a band's pseudo-multipoles of the masked field X, F be the filter and Y the
synthesis. A probe z on those multipoles gives u_X = Y^T F^T A_X^T z. Summed over an orthonormal set
of z,

    response of XY to C_l'^{X'Y'} = sum_m u_X^{X'}(l', m) conj(u_Y^{Y'}(l', m))

A part of the set estimates that sum. The same z without F are a control variate: their sum is the
exact coupling, and they take out most of the scatter.
"""

from collections.abc import Iterable, Iterator, Sequence
from functools import cached_property
from itertools import chain, islice, product
from typing import NamedTuple

import numpy as np

from xpure.arrays import Indices, Multipoles, Reals, Spectra
from xpure.digest import digest
from xpure.estimator.band_modes import BandModes
from xpure.estimator.design import Design, MaskedField, Pair
from xpure.estimator.pseudo import FieldStream, adjoint
from xpure.instrument.channel import Channel, back_to_sky
from xpure.instrument.data_model import DataModel
from xpure.instrument.filters import FilteredNoise
from xpure.instrument.survey_noise import LinkedNoise
from xpure.names import FIELDS, part_of
from xpure.simulation.realisations import Stream, generator_for
from xpure.sphere.stokes import Stokes
from xpure.sphere.transforms.harmonics import clip_blocks, cross_power, m_passes, pass_count

BATCH_PIXELS = 1 << 21  # probes go together up to this, which pays with many templates
LARGEST_BATCH = 4


def orthogonal_probes(modes: BandModes, indices: Iterable[int]) -> Iterator[Reals]:
    """Yield these probes of a band: the rows of a Hartley transform, shuffled and signed.

    All `modes.count` of them together are exact.
    """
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
    """What some probes of a band give, less their control.

    `power` (component, component, l') and `noise` (masked field, masked field) are summed over
    them. `totals` are each probe's pseudo-spectra of a fiducial sky plus the noise: (probe, masked
    field, masked field).
    """

    power: Spectra
    noise: Reals
    totals: Reals


class Leg(NamedTuple):
    """The way Y^T F^T A^T from a probe to the sky.

    One leg serves all masked fields that have its field, windows and filters. It has a component
    for each field of the sky that it sees, and among those of all legs the first is at `start`.
    """

    masked_field: MaskedField
    channel: Channel
    start: int

    @property
    def own_fields(self) -> str:
        """The fields of the sky that it sees without filters."""
        return "T" if self.masked_field.field == "T" else "EB"

    @property
    def fields(self) -> str:
        """The fields of the sky that it sees through its filters."""
        return self.channel.fields if self.channel.operator.mixes else self.own_fields

    @property
    def components(self) -> slice:
        """Where its fields stand among the components of all legs."""
        return slice(self.start, self.start + len(self.fields))

    @property
    def template_count(self) -> int:
        """The number of templates that are fitted out of its part of the map."""
        fit = self.channel.deprojection
        return len(fit.templates.names.get(part_of(self.masked_field.field), ())) if fit else 0

    @property
    def is_changed(self) -> bool:
        """Whether it has any filter or template."""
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
    """Sends probes through the filters of some `pairs`, and of all maps that are `alike`.

    `modes` are those of each band, and `leg_of` gives each masked field's place in `legs`.
    """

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
        for masked in design.masked_fields:
            if any(masked.map_index in maps for maps in self.alike.values()):
                channel = self.channels[masked.map_index]
                kind = masked.field, masked.windows.key, channel.operator.key
                if kind not in numbers:
                    numbers[kind] = len(self.legs)
                    self.legs.append(Leg(masked, channel, self.component_count))
                self.leg_of[masked] = numbers[kind]
        self.noisy = self._noise_terms()

    @property
    def component_count(self) -> int:
        """The number of sky fields that the legs see, counted for each leg."""
        return sum(len(leg.fields) for leg in self.legs)

    @cached_property
    def key(self) -> str:
        """A hash of all that sets the results of a probe."""
        return digest(
            self.design.key, self.design.formalisms, self.model.key, self.pairs, self.alike
        )

    @property
    def batch_size(self) -> int:
        """How many probes go through the filters together."""
        return int(np.clip(BATCH_PIXELS // self.design.grid.total, 1, LARGEST_BATCH))

    def legs_of(self, masked_fields: Iterable[MaskedField]) -> Indices:
        """Return the places in `legs` of these masked fields."""
        return np.array([self.leg_of[masked] for masked in masked_fields])

    def pseudo_multipoles(
        self, leg: Leg, maps: Stokes, modes: BandModes, threads: int
    ) -> Iterator[Multipoles]:
        """Compute a map's blocks (m, l) under a leg's windows for one band, up to its top."""
        stream = FieldStream([leg.masked_field], modes.band).multipoles(
            self.design.grid, [maps] * len(self.channels), modes.lmax, modes.blocks, threads
        )
        return chain.from_iterable(stream)

    def template_probes(self, modes: BandModes, threads: int) -> Reals:
        """Return orthogonal probes (probe, mode) that span all that templates put into the band.

        Deprojection leaves any other probe as it is, so these few are exact.
        """
        columns = []
        for leg in self.legs:
            part, fit = part_of(leg.masked_field.field), leg.channel.deprojection
            if fit and leg.template_count:
                columns += [
                    modes.packed(self.pseudo_multipoles(leg, Stokes.of(part, t), modes, threads))
                    for t in fit.templates.maps.parts[part]
                ]
        basis = np.linalg.qr(np.transpose(columns)).Q.T
        return basis * np.sqrt(len(basis))

    def _in_pixels(self, leg: Leg, modes: BandModes, probes: Reals, threads: int) -> list[_Stages]:
        """Apply A^T and then F^T of one leg to each of `probes` (probe, mode)."""
        field, windows = leg.masked_field.field, leg.masked_field.windows.sets[modes.band]
        maps = [
            adjoint(self.design.grid, field, windows, modes.unpacked(z), modes.lmax, threads)
            for z in probes
        ]
        stages = [Stokes.of(part_of(field), np.array(maps))]
        for step in (leg.channel.deprojection, leg.channel.filter):
            stages.append(stages[-1] if step is None else step.transpose(stages[-1]))
        return [_Stages(*(batch.row(n) for batch in stages)) for n in range(len(probes))]

    def kept_shares(self, modes: BandModes, threads: int) -> Reals:
        """Estimate how much of each leg passes its filters, from a probe that has no other use."""
        generator = generator_for(0, Stream.FILTER_PROBES, modes.ell.start)
        probe = generator.choice([-1.0, 1.0], (1, modes.count))
        products = []
        for leg in self.legs:
            plain, _, filtered = self._in_pixels(leg, modes, probe, threads)[0]
            products.append((plain.dot(filtered), plain.dot(plain)))
        kept, whole = self.design.grid.team.add(np.array(products)).T
        return np.clip(kept / whole, 0, 1).round(2)

    def _on_sky(
        self, maps: Stokes, fields: str, lmax: int, blocks: Sequence[range], threads: int
    ) -> Iterator[list[Multipoles]]:
        """Apply Y^T. For each block, that gives the multipoles (m, l) of each of these fields."""
        grid, channel = self.design.grid, self.channels[0]  # all have a pixel window, or none
        streams = [
            back_to_sky(grid, channel, maps.parts[part], lmax, blocks, threads)
            for part in dict.fromkeys(map(part_of, fields))
        ]
        return (list(chain(*by_part)) for by_part in zip(*streams))

    def _power(self, stages: Sequence[_Stages], control: Control, threads: int) -> Spectra:
        """Compute one probe's sum_m u conj(u), less its control: (component, component, l')."""
        grid, lmax, count = self.design.grid, self.design.lmax_signal, self.component_count
        shares = np.repeat(control.shares, [len(leg.own_fields) for leg in self.legs])
        places = [leg.start + leg.fields.index(x) for leg in self.legs for x in leg.own_fields]
        power = np.zeros((count, count, lmax + 1))
        plain_power = np.zeros((len(places), len(places), control.lmax + 1))
        for blocks in m_passes(grid, lmax, pass_count(grid, 2 * count, lmax)):
            near = clip_blocks(blocks, control.lmax) if shares.any() else []
            filtered = [
                self._on_sky(probe.filtered, leg.fields, lmax, blocks, threads)
                for leg, probe in zip(self.legs, stages)
            ]
            plain = {  # a leg that nothing changes is its own control
                n: self._on_sky(stages[n].plain, leg.own_fields, control.lmax, near, threads)
                for n, leg in enumerate(self.legs)
                if shares.any() and leg.is_changed
            }
            for index, (block, *by_leg) in enumerate(zip(blocks, *filtered)):
                start = block.start
                power[..., start:] += cross_power(list(chain(*by_leg)), start == 0)
                if index < len(near):
                    by_leg = [next(plain[n]) if n in plain else u for n, u in enumerate(by_leg)]
                    cut = np.s_[: len(near[index]), : control.lmax + 1 - start]
                    values = [multipoles[cut] for multipoles in chain(*by_leg)]
                    plain_power[..., start:] += cross_power(values, start == 0)
        taken = np.minimum.outer(shares, shares)[..., None] * plain_power
        power[..., : control.lmax + 1][np.ix_(places, places)] -= taken
        return power

    def _noise_terms(self) -> list[NoiseTerm]:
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
            field, probes = noise.before_templates, [one.deprojected for one in stages]
            if isinstance(field, FilteredNoise):  # the probes have been through its filter already
                field, probes = field.noise, [one.filtered for one in stages]
            for row, leg in zip(products, source_legs):
                image = field.apply(probes[leg], threads)
                row += [image.dot(probes[other]) for other in target_legs]
                if shares[leg]:
                    image = noise.model.apply(stages[leg].plain, threads)
                    control = [image.dot(stages[other].plain) for other in target_legs]
                    row -= shares[target_legs].clip(max=shares[leg]) * control
            for targets, sources in ends:
                places = np.ix_([numbers[f] for f in sources], [numbers[f] for f in targets])
                bias[places] = products
        return bias

    def _alike_numbers(self, masked: MaskedField) -> list[int]:
        """Return the numbers of the masked fields with this one's leg, in maps like its own."""
        return [
            self.design.masked_fields[other]
            for other, leg in self.leg_of.items()
            if leg == self.leg_of[masked] and other.map_index in self.alike[masked.map_index]
        ]

    @cached_property
    def _fiducial(self) -> list[tuple[Leg, Leg, Spectra, list[int], list[int]]]:
        """Each pseudo-spectrum's two legs, the sky's C_l between them, and its rows and columns."""
        terms = []
        for pair in self.pairs:
            signal = self.model.signal(pair.first, pair.second)
            for masked_fields in dict.fromkeys(self.design.crossed(pair)):
                first, second = (self.legs[n] for n in self.legs_of(masked_fields))
                fields = np.ix_(*([FIELDS.index(x) for x in leg.fields] for leg in (first, second)))
                rows, columns = map(self._alike_numbers, masked_fields)
                terms.append((first, second, signal[fields], rows, columns))
        return terms

    def run(
        self, modes: BandModes, probes: Iterable[Reals], control: Control, threads: int
    ) -> Sums:
        """Send these probes of one band through every leg. The call is collective."""
        count, components = len(self.design.masked_fields), self.component_count
        power = np.zeros((components, components, self.design.lmax_signal + 1))
        noise = np.zeros((count, count))
        totals, remaining = [], iter(probes)
        while batch := list(islice(remaining, self.batch_size)):
            by_leg = [self._in_pixels(leg, modes, np.array(batch), threads) for leg in self.legs]
            for stages in zip(*by_leg):
                response = self._power(stages, control, threads)
                bias = self._noise(stages, control.shares, threads)
                pseudo = np.zeros((count, count))
                for first, second, signal, rows, columns in self._fiducial:
                    value = np.sum(response[first.components, second.components] * signal)
                    pseudo[np.ix_(rows, columns)] = pseudo[np.ix_(columns, rows)] = value
                power += response
                noise += bias
                totals.append(pseudo + bias)
        return Sums(*map(self.design.grid.team.add, (power, noise, np.array(totals))))
