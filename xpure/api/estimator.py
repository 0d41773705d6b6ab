"""One window and one beam, for any number of maps: the coupling is computed once."""

from collections.abc import Sequence
from typing import Literal

import numpy as np
from numpy.typing import ArrayLike

from xpure.arrays import BandPowers, RealMap, Reals, Spectra
from xpure.errors import InputError
from xpure.estimator.bands import Bands
from xpure.estimator.decoupling import Decoupler, check_smoothing
from xpure.estimator.design import WindowSet
from xpure.estimator.pseudo import pseudo_spectra
from xpure.instrument.channel import Channel
from xpure.instrument.noise import WhiteNoise
from xpure.instrument.response import Response
from xpure.names import FORMALISM_ROLES, roles_of
from xpure.parallel.resources import thread_limit
from xpure.records.survey import Survey, SurveyMap
from xpure.sphere.grids.distance import ARCMIN
from xpure.sphere.grids.grid import Grid
from xpure.sphere.grids.healpix import UNSEEN, Healpix
from xpure.sphere.stokes import PixelCovariance, Stokes, complex_map
from xpure.stages import windows
from xpure.stages.pseudo import coupling
from xpure.stages.workspaces import Workspace
from xpure.tasks.context import Context
from xpure.windows import tapers
from xpure.windows.masks import Mask


def _support(values: ArrayLike, name: str) -> tuple[Grid, RealMap]:
    """Return the pixels where a full-sky RING array is not 0, and its values there."""
    array = np.ma.filled(values, 0)
    nside = round(np.sqrt(array.size / 12))
    if array.ndim != 1 or not nside or array.size != 12 * nside**2:
        raise InputError(
            f"`{name}` has shape {array.shape}. Give one HEALPix map: 12 nside^2 values. CAR maps "
            "go through xpure.analyse."
        )
    pixels = np.flatnonzero(array)
    inside = array[pixels].astype(float)
    if not len(pixels) or not np.all(np.abs(inside) < abs(UNSEEN) / 2):
        raise InputError(
            f"`{name}` is 0 everywhere, or holds NaN or UNSEEN. Put 0 where unobserved."
        )
    return Grid(Healpix(nside), pixels), inside


def taper(mask: ArrayLike, length_arcmin: float, *, profile: Literal["C1", "C2"] = "C1") -> RealMap:
    """Return a full-sky RING mask, brought smoothly to 0 at its edges over `length_arcmin`."""
    grid, weights = _support(mask, "mask")
    length = np.radians(length_arcmin / 60)
    if not length >= grid.sphere.resolution or profile not in ("C1", "C2"):
        raise InputError(
            "Use the profile C1 or C2, and at least a pixel "
            f"({grid.sphere.resolution / ARCMIN:.1f} arcmin) as length."
        )
    return grid.on_sphere(tapers.taper(Mask(grid, weights), profile, length))


class Estimator:
    """Band powers of full-sky RING maps under one tapered window. The coupling is computed once.

    The formalisms are those of Grain et al. (2012), section III B. `window` serves T and the
    standard fields, and with its derivatives the pure ones. Band b is edges[b] <= l < edges[b + 1].
    `beam` holds amplitudes from l = 0, the same for all maps. The other arguments are the config
    keys of the same names.
    """

    def __init__(
        self,
        window: ArrayLike,
        edges: Sequence[int],
        *,
        formalism: Literal["standard", "pure", "hybrid"] = "hybrid",
        beam: ArrayLike | None = None,
        pixel_window: bool = True,
        lmax_signal: int | None = None,
        weighting: Literal["Dl", "Cl"] = "Dl",
        guard: bool = True,
        threads: int = 1,
    ) -> None:
        grid, w0 = _support(window, "window")
        lmax_signal = lmax_signal or grid.sphere.band_limit
        if formalism not in FORMALISM_ROLES or weighting not in ("Dl", "Cl") or threads < 1:
            raise InputError(
                "Use the formalism standard, pure or hybrid, the weighting Dl or Cl, and 1 or "
                "more threads."
            )
        top = min(lmax_signal, grid.sphere.band_limit)
        whole = [int(edge) for edge in edges]
        if len(whole) < 2 or whole != list(edges) or np.any(np.diff([1, *whole, top + 2]) <= 0):
            raise InputError(
                f"`edges` must be two or more increasing whole numbers from 2 to {top + 1}."
            )
        bands = (
            Bands.with_guards(whole, weighting, top) if guard else Bands(tuple(whole), weighting)
        )
        amplitudes = np.ones(lmax_signal + 1) if beam is None else np.asarray(beam, float)
        if (
            amplitudes.ndim != 1
            or len(amplitudes) <= lmax_signal
            or not np.isfinite(amplitudes).all()
        ):
            raise InputError(
                f"`beam` needs one finite value for each l from 0 to `lmax_signal` = {lmax_signal}."
            )
        pixels = grid.sphere.window(lmax_signal) if pixel_window else np.ones((3, 1))
        channel = Channel("map", "TEB", Response(amplitudes[: lmax_signal + 1] * pixels))
        check_smoothing(channel.response.smoothing, bands.edges[0], bands.top, "the maps")
        if formalism != "standard" and np.ptp(w0) == 0 and not grid.is_full:
            raise InputError(
                "`window` is not tapered, so it cannot separate E from B. Use xpure.taper."
            )

        roles = dict.fromkeys(roles_of((formalism,), "TEB"), [WindowSet(w0)] * len(bands))
        maps = dict.fromkeys("ab", SurveyMap(channel, channel, amplitudes, {}, roles))
        survey = Survey(grid, bands, bands.top, lmax_signal, (formalism,), maps)
        self._context = Context(threads, quiet=True)
        with thread_limit(threads):
            both = windows.build_design(survey, self._context)
            decouplers = coupling.decouplers(Workspace(survey, both, self._context))
            self._cross = decouplers[formalism][both.pairs[1]]  # of map a with map b
            one = both.only(0)
            self._auto = Decoupler(
                one, self._cross.kernels, [channel.response.smoothing], formalism, one.pairs[0]
            )

    @property
    def ell(self) -> Reals:
        """The centre of each band."""
        return self._auto.design.bands.centres

    def _stokes(self, maps: ArrayLike) -> Stokes:
        """Check full-sky T, Q and U, and return them on the window's pixels."""
        grid = self._auto.design.grid
        array = np.ma.filled(maps, np.nan) if np.ma.isMaskedArray(maps) else np.asarray(maps)
        if array.shape != (3, grid.sphere.size):
            raise InputError(
                f"maps have shape {array.shape}. Give T, Q and U: (3, {grid.sphere.size})."
            )
        t = array[0][grid.pixels].astype(float, copy=False)
        p = complex_map(array[1][grid.pixels], array[2][grid.pixels])
        if not all(max(v.max(), -v.min()) < abs(UNSEEN) / 2 for v in (t, p.view(float))):
            raise InputError(
                "maps hold NaN or UNSEEN where the window is not 0. Mask those pixels."
            )
        return Stokes(t, p)

    def band_powers(
        self,
        maps: ArrayLike,
        other: ArrayLike | None = None,
        *,
        noise_variance: ArrayLike | None = None,
    ) -> dict[str, BandPowers]:
        """Estimate the six spectra of `maps` (3, npix), or the nine of `maps` with `other`.

        Each holds one value for each band: D_l or C_l, by `weighting`, in the square of the maps'
        unit.

        `noise_variance` holds the variances of T, Q and U in a pixel, (3,) or (3, npix). Their bias
        is subtracted from the spectra of one map; different maps have independent noise.
        """
        decoupler = self._auto if other is None else self._cross
        design = decoupler.design
        stokes = [self._stokes(m) for m in (maps, other) if m is not None]
        with thread_limit(self._context.threads):
            binned = design.bands.average(
                pseudo_spectra(design, stokes, threads=self._context.threads)
            )
        if noise_variance is not None and other is None:
            variance = np.asarray(noise_variance, float)
            if variance.shape == (3, design.grid.sphere.size):
                variance = variance[:, design.grid.pixels]
            elif variance.shape != (3,):
                raise InputError(
                    f"`noise_variance` has shape {variance.shape}. Give (3,) or (3, npix)."
                )
            if not np.all((variance >= 0) & np.isfinite(variance)):
                raise InputError(
                    "`noise_variance` is negative or not finite inside the window. Correct it."
                )
            noise = WhiteNoise(PixelCovariance(dict(zip(("TT", "QQ", "UU"), variance))))
            binned -= noise.bias(design, self._context.threads)
        pseudo = design.select(decoupler.formalism, decoupler.pair, binned)
        return dict(zip(decoupler.pair.spectra, decoupler.inverse.solve(pseudo)))

    def bandpower_windows(self, *, cross: bool = False) -> Spectra:
        """Return the matrix from the sky's C_l to the mean of `band_powers`.

        It is (spectrum, band, spectrum, l), over the six spectra of one map, or with `cross` the
        nine of two.
        """
        return (self._cross if cross else self._auto).windows()
