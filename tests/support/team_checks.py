"""What a team must compute as one process does. Every rank of a launch calls `run`."""

import math

import ducc0
import numpy as np

from xpure.digest import digest
from xpure.instrument.monopole import remove_lowest
from xpure.instrument.noise import WhiteNoise
from xpure.parallel import messages
from xpure.pipeline.running import job
from xpure.sphere.distributed import sums as team_sums
from xpure.sphere.distributed.gathering import gathered, scattered
from xpure.sphere.distributed.team import ALONE, Zone
from xpure.sphere.grids.car import Car
from xpure.sphere.grids.grid import Grid
from xpure.sphere.grids.healpix import Healpix
from xpure.sphere.stokes import PixelCovariance, Stokes
from xpure.sphere.transforms import fourier
from xpure.sphere.transforms.harmonics import analyse, blocks_of, synthesise, whole
from xpure.stages.window_cache import WindowTasks
from xpure.tasks.cache import Cache
from xpure.tasks.context import Context
from xpure.windows.masks import Mask, cap
from xpure.windows.tapers import derivatives, taper


def split(grid, team):
    """This member's part, and where it stands in the whole."""
    zone = Zone.balanced(team, grid.sphere.rings.first_pixel, grid.counts)
    own = zone.own(grid.sphere.size)
    part = slice(*np.searchsorted(grid.pixels, (own.start, own.stop)))
    return Grid(grid.sphere, grid.pixels[part], zone), part


def transforms(team):
    """Against ducc0's own, also with more ranks than rings or orders, and in many messages."""
    rng, before = np.random.default_rng(0), (fourier.RING_CHUNK, messages.MESSAGE_BYTES)
    fourier.RING_CHUNK, messages.MESSAGE_BYTES = 1, 4096
    for sphere, lmax in ((Healpix(1), 2), (Healpix(32), 70), (Car(40, 80, True), 39)):
        rings, inside = sphere.rings, rng.random(sphere.size) < 0.7
        grid, _ = split(Grid(sphere, np.flatnonzero(inside)), team)
        keys = {"theta": rings.theta, "nphi": rings.nphi, "phi0": rings.phi0, "lmax": lmax}
        keys |= {"ringstart": rings.first_pixel.astype(np.uint64), "spin": 2}
        maps, blocks = rng.normal(size=(2, sphere.size)) * inside, blocks_of(grid, lmax)
        alm = ducc0.sht.adjoint_synthesis(map=maps, **keys)
        source = whole(maps[:, grid.pixels])
        ours = list(analyse(grid, source, 2, lmax, blocks, threads=1, weighted=False))
        for block, values in zip(blocks, ours, strict=True):
            for row, m in enumerate(block):
                theirs = alm[:, m * (2 * lmax + 3 - m) // 2 :][:, : lmax + 1 - m]
                assert np.abs(values[:, row, m - block.start :] - theirs).max() < 1e-11
        assert sorted(team.joined(np.array([m for b in blocks for m in b]))) == [*range(lmax + 1)]
        back = ducc0.sht.synthesis(alm=alm, **keys)[:, grid.pixels]
        assert np.allclose(synthesise(grid, ours, 2, lmax, blocks, threads=1), back, 0, 1e-9)
    assert team.collect(np.full(900, team.seat))[-1].tolist() == [team.size - 1] * 900
    fourier.RING_CHUNK, messages.MESSAGE_BYTES = before


def sums(team):
    """To the last bit, however the values are cut."""
    rng = np.random.default_rng(1)
    for count in (1, 7, 130, 1000, 100_003):
        values = rng.normal(size=count) * 10.0 ** rng.integers(-6, 6, count)
        own = np.split(values, np.sort(rng.integers(count + 1, size=team.size - 1)))[team.seat]
        assert team_sums.total(team, own) == team_sums.total(ALONE, rng.permutation(values))
        assert abs(team_sums.total(team, own) - math.fsum(values)) <= math.ulp(math.fsum(values))
        assert team_sums.mean(team, own) == team_sums.total(ALONE, values) / count
        assert team_sums.median(team, own) == np.median(values)
        assert digest(team.parted({"a": np.array([own, -own])}), 1) == digest(
            {"a": np.array([values, -values])}, 1
        )


def large_maps(team, folder):
    """Of several chunks, whose ends are not the members'."""
    whole_grid = cap(Healpix(512), 0, 30, 115).grid
    grid, part = split(whole_grid, team)
    assert np.ptp(team.collect(grid.size)) <= 2 * 2048 and grid.key == whole_grid.key

    def noisy(own):
        noise = WhiteNoise(PixelCovariance({"TT": 1.0}, own.team))
        values = noise.added_to(Stokes(np.ones(own.size), None), np.random.default_rng(2), 1).t
        remove_lowest(own, values, dipole=True)
        return values

    expected, own = noisy(whole_grid), noisy(grid)
    assert np.array_equal(own, expected[part])
    assert grid.sum(own) == whole_grid.sum(expected)
    assert np.array_equal(scattered(grid, gathered(team, own)), own)
    context = Context(threads=1, cache=Cache(folder))
    together, alone = (WindowTasks(context, "windows", {}, g) for g in (grid, whole_grid))
    together.store("key", {"w0": own, "history": np.ones(2)})
    team.collect(None)
    assert np.array_equal(alone.load("key")["w0"], expected)
    assert np.array_equal(together.load("key")["w0"], own)
    assert together.load("other") is None


def windows(team):
    """On a patch that is compact enough for every few m, and on one over a pole."""
    for nside, lat, radius in ((128, 20, 8), (16, 70, 50)):
        whole_grid = cap(Healpix(nside), 10, lat, radius).grid
        grid, part = split(whole_grid, team)
        expected, own = (taper(Mask(g), "C2", np.radians(radius / 2)) for g in (whole_grid, grid))
        assert np.array_equal(own, expected[part])
        for ours, theirs in zip(derivatives(grid, own), derivatives(whole_grid, expected)):
            assert np.array_equal(ours, theirs[part])


def huge_messages(team):
    count = 2**28 + 2**20  # over 2 GiB
    sent = np.arange(count * team.leads, dtype=float)
    received = team.exchange(sent, np.array([0, len(sent)]))[0]
    assert len(received) == count * team.seat
    assert np.array_equal(received[::4099], np.arange(0, len(received), 4099))
    assert digest(team.parted(received)) == team.from_lead(digest(sent))
    assert team.add(sent if team.leads else received)[-1] == 2 * (count - 1)


def run(*checks):
    with job() as (world, _):
        for check in checks:
            check(world.in_teams(world.size).team)
        print("passed")
