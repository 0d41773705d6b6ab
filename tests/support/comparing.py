"""Comparisons that hold every number to a scale of its own, never to that of TT.

A tolerance is a share of that scale: of the sigma of a band power, of sqrt(C_ii C_jj) for an
element of a covariance, of the error of a fitted parameter.
"""

from functools import cache
from pathlib import Path

import healpy as hp
import numpy as np
import sacc
from astropy.io import fits
from running import NINE
from scipy.ndimage import maximum_filter1d

# A sum whose terms cancel keeps their rounding, which after a transform and a solve is up to 1e-13
# of them. Its scale is therefore at least this share of the terms, and the tightest tolerance in
# use, 1e-10, then just admits that rounding.
FLOOR = 1e-3
KINDS = {
    "STD": "MONTE_CARLO",
    "FISHER": "FISHER",
    "TRACE": "TRACE",
    "EXACT": "EXACT",
    "RESPONSE": "RESPONSE",
}  # the covariance behind each suffix of a column
INCIDENTAL_CARDS = ("DATE", "CREATOR", "RUN_ID")


def assert_within(actual, expected, scale, tolerance, where=""):
    """Check that each number is within `tolerance` times its `scale` of the expected one."""
    actual, expected = np.asarray(actual), np.asarray(expected)
    assert actual.shape == expected.shape, where
    if expected.dtype.kind not in "fc":
        assert np.array_equal(actual, expected), where
        return
    if tolerance:  # pictures are in single precision, where rounding flips the last bit
        tolerance = max(tolerance, np.finfo(expected.dtype).eps)
    scale, miss = np.broadcast_to(scale, expected.shape), np.abs(actual - expected)
    wrong = ~(miss <= tolerance * scale)  # which a NaN is too
    if wrong.any():
        with np.errstate(all="ignore"):
            shares = np.where(wrong, miss / scale, 0)
        worst = tuple(map(int, np.unravel_index(shares.argmax(), shares.shape)))
        raise AssertionError(
            f"{where}: {actual[worst]} for {expected[worst]} at {worst} is off by "
            f"{shares[worst]:.2g} of its scale, where {tolerance:.2g} is allowed"
        )


def assert_same_spectra(actual, expected, tolerance=1e-10, where=""):
    """Compare spectra (..., band or l) that come without errors, each point on its own size.

    That is the largest of the point and its two neighbours, as a spectrum may cross zero.
    """
    assert np.any(expected, axis=-1).all(), where
    scale = maximum_filter1d(np.abs(expected).astype(float), 3, axis=-1)
    assert_within(actual, expected, scale, tolerance, where)


def sigma_of(covariance):
    """Return the root of the diagonal, which rounding may have left just below zero."""
    return np.sqrt(np.abs(np.diag(covariance)))


def assert_same_covariance(actual, expected, tolerance, where=""):
    """Compare each element on sqrt(C_ii C_jj)."""
    sigma = sigma_of(expected)
    assert sigma.all(), where
    assert_within(actual, expected, np.outer(sigma, sigma), tolerance, where)


def window_scale(windows):
    """Return the peak over l of each row of `windows` (spectrum, band, true spectrum, l).

    Blocks that vanish by symmetry or by purity hold the rounding of the band's largest block.
    """
    peaks = np.abs(windows).max(axis=-1, keepdims=True)
    return peaks + FLOOR * peaks.max(axis=-2, keepdims=True)


def assert_same_windows(actual, expected, tolerance, where=""):
    """Compare band-power windows (..., true spectrum, l), each row on its own peak."""
    assert np.any(expected), where
    assert_within(actual, expected, window_scale(expected), tolerance, where)


def size_of(table, spectrum, suffix=""):
    """Return sqrt(|XX YY|) of each row, the most that XY can be, or |XY| where that is larger."""
    size = np.abs(table[spectrum + suffix])
    autos = [2 * field + suffix for field in spectrum]
    if set(autos) <= set(table.dtype.names):
        return np.maximum(size, np.sqrt(np.abs(table[autos[0]] * table[autos[1]])))
    return size


class Folder:
    """An output folder, read with astropy, and the scale of each number in it.

    A `file` is a path in the folder, and `name` is that of an extension.
    """

    def __init__(self, path):
        self.path = path
        self.files = {file.relative_to(path) for file in path.rglob("*.fits")}
        self.read, self.sigma = cache(self.read), cache(self.sigma)

    def read(self, file):
        """Return the extensions by name; none if the run did not write this file."""
        if file not in self.files:
            return {}
        with fits.open(self.path / file, memmap=False) as hdus:
            for hdu in hdus:
                hdu.data  # noqa: B018 (read while the file is open)
            return {hdu.header.get("EXTNAME", n): hdu for n, hdu in enumerate(hdus)}

    def beside(self, file, stem):
        """Return the extensions of another file of the same formalism."""
        return self.read(Path(file.parts[0], f"{stem}.fits"))

    def sigma(self, formalism, name, spectrum):
        """Return the scale of each band power: the largest of the errors that the run states.

        Without any, it is sqrt(|XX YY|), as in mode counting. With errors that is still the size
        of the terms, as data may far exceed the model that the errors come from.
        """
        stems = ("spectra", "summary", "splits")
        found = (self.beside(Path(formalism), stem).get(name) for stem in stems)
        sigma = size = 0
        for table in (hdu.data for hdu in found if hdu is not None):
            for column in table.names:
                own_spectrum, _, suffix = column.partition("_")
                if own_spectrum == spectrum and suffix in KINDS:
                    sigma = np.maximum(sigma, table[column])
                elif own_spectrum == spectrum and suffix in ("", "MEAN", "EXPECTED"):
                    size = np.maximum(size, size_of(table, spectrum, column[2:]))
        return np.where(sigma > 0, sigma + FLOOR * size, size)

    def terms(self, file, name, spectrum):
        """Return the scale of the pairs that cancel in a difference of splits; else 0."""
        if "/" not in name:
            return 0 * self.sigma(file.parts[0], name, spectrum)
        pairs = [pair for pair in self.beside(file, "summary") if pair]
        scales = [
            self.sigma(file.parts[0], p, s) for p in pairs for s in (spectrum, spectrum[::-1])
        ]
        return np.max(np.broadcast_arrays(*scales), axis=0)

    def band_scale(self, file, name, spectrum):
        """Return the scale of the band powers of a pair, or of a combination of splits."""
        return self.sigma(file.parts[0], name, spectrum) + FLOOR * self.terms(file, name, spectrum)

    def covariance_of(self, file, name, spectrum, kind):
        """Return the file and extension of the covariance behind some errors, and their rows."""
        stem = "covariance" if name in self.beside(file, "summary") else "split_covariance"
        images = self.beside(file, stem)
        prefix = "" if "INDEX" in images else f"{name}/"
        index = images[prefix + "INDEX"].data
        rows = np.flatnonzero((index["PAIR"] == name) & (index["SPECTRUM"] == spectrum))
        return Path(file.parts[0], f"{stem}.fits"), prefix + kind, rows

    def covariance_scale(self, file, name):
        """Return sqrt(C_ii C_jj). TRACE_ERROR takes that of TRACE."""
        images = self.read(file)
        group, slash, kind = name.removesuffix("_ERROR").rpartition("/")
        index = images[group + slash + "INDEX"].data
        labels = [(pair, spectrum) for pair, spectrum, band in index.tolist() if band == 0]
        # RESPONSE is mere rounding where a filter is known exactly, and the scatter of a few
        # realisations can be small by chance. Both are sums of terms of the size of the sigma.
        floor = FLOOR * np.concatenate([self.band_scale(file, *label) for label in labels])
        sigma = sigma_of(images[group + slash + kind].data) + floor
        terms = np.concatenate([self.terms(file, *label) for label in labels])
        if kind == "MONTE_CARLO":  # each realisation of a difference keeps its terms' rounding
            return np.outer(sigma, sigma) + FLOOR * (
                np.outer(sigma, terms) + np.outer(terms, sigma)
            )
        if group:
            return np.outer(sigma, sigma)
        # With `pairs: all`, the sky's variance cancels between the covariances of the pairs.
        return np.outer(sigma, sigma) + FLOOR * np.outer(terms, terms)

    def image_scale(self, file, name):
        """Return the scale of each number in an image."""
        hdu = self.read(file)[name]
        if file.stem.endswith("covariance"):
            return self.covariance_scale(file, name)
        if file.stem in ("bandpower_windows", "split_windows"):
            return window_scale(hdu.data)
        if file.stem == "simulations":
            return [self.band_scale(file, name, s) for s in hdu.header["SPECTRA"].split()]
        if file.stem == "coupling":  # as for windows, with the pseudo-l in place of the band
            own = self.read(file)["{PAIR}_{PSEUDO}_{PSEUDO}".format_map(hdu.header)]
            return window_scale(np.stack([hdu.data, own.data], axis=1))[:, 0]
        if file.stem == "window_previews" or file.parts[0] == "windows":
            return np.abs(hdu.data).max()  # one window, which falls to zero at its edge
        return np.abs(hdu.data)

    def column_scale(self, file, name, column):
        """Return the scale of each number in a column of floats."""
        hdu = self.read(file)[name]
        table, (spectrum, _, suffix) = hdu.data, column.partition("_")
        if file.parts[0] == "windows":  # one window, whose imaginary part may vanish by symmetry
            return max(np.abs(table[part]).max() for part in table.names[1:])
        if file.stem == "fit":
            return table["ERROR"]
        if file.stem == "best_fit":
            return table["BB_ERR"]
        if file.stem == "rotation":
            return table["ALPHA_ERR" if name == "OBSERVED" else "ALPHA_STD"]
        if file.stem == "null_tests":
            return self.test_scale(file, table, column)
        if file.stem == "transfer":  # shares of a power that is 1 before the filter
            return np.abs(table[column]) + FLOOR
        if spectrum not in NINE or suffix == "FSKY":
            return np.abs(table[column])
        if file.stem == "pseudo_spectra":
            size = size_of(table, spectrum)
            # A monopole or dipole that was removed leaves the rounding of the other multipoles.
            return size + FLOOR * np.median(size)
        if file.stem not in ("spectra", "summary", "splits"):  # models of the sky and the noise
            return size_of(table, spectrum, column[2:])
        if kind := kind_of(hdu, column):
            *image, rows = self.covariance_of(file, name, spectrum, kind)
            variance_scale = np.diag(self.covariance_scale(*image))[rows]
            # A change of a variance moves its root by at most that over the root.
            return variance_scale / np.maximum(table[column], 1e-150)
        return self.band_scale(file, name, spectrum)

    def test_scale(self, file, table, column):
        """Return the scale of the CHI2 or PTE of null tests.

        A test is as uncertain as the least certain variance in it.
        """
        losses = []
        for name, spectra in zip(table["PAIR"], table["SPECTRA"]):
            stem = "spectra" if name in self.beside(file, "spectra") else "splits"
            errors, source = self.beside(file, stem)[name].data, file.with_stem(stem)
            columns = [f"{spectrum}_ERR" for spectrum in spectra.split("+")]
            losses.append(np.max([self.column_scale(source, name, c) / errors[c] for c in columns]))
        return chi2_scale(table, column) * losses


def chi2_scale(test, key):
    """Return the scale of a test's CHI2, or of its PTE, whose logarithm moves by less than that."""
    scale = test["CHI2"] + np.sqrt(2 * test["DOF"])
    return scale if key == "CHI2" else scale * test["PTE"]


def kind_of(hdu, column):
    """Return the covariance whose diagonal a column such as BB_ERR holds, or None."""
    spectrum, _, suffix = column.partition("_")
    if spectrum in NINE and suffix == "ERR":
        return hdu.header.get("ERRORS")
    return KINDS.get(suffix) if spectrum in NINE else None


def is_sacc(file):
    return any(part.startswith("sacc") for part in file.parts)


def sacc_label(folder, file, point):
    """Return the pair, spectrum and band of the result files that a SACC point stands for."""
    spectrum = point.data_type[-2:].replace("0", "t").upper()
    if spectrum[0] == "T" and point.tracers[0].endswith("_s2"):  # as MFLike has ET and BT
        spectrum = spectrum[::-1]
    a, b = (tracer.removesuffix("_s0").removesuffix("_s2") for tracer in point.tracers)
    summary = folder.beside(file, "summary")
    for pair, fields in ((f"{a}_x_{b}", spectrum), (f"{b}_x_{a}", spectrum[::-1])):
        if pair in summary and f"{fields}_FSKY" in summary[pair].data.names:
            return pair, fields, list(summary[pair].data["ELL"]).index(point.tags["ell"])
    raise AssertionError(f"{file}: {point} is not in the results")


class Comparison:
    """Checks the folder `ours` against `theirs`, which sets the scales."""

    ignored_cards = INCIDENTAL_CARDS

    def __init__(self, ours, theirs, tolerance):
        self.ours, self.theirs, self.tolerance = Folder(ours), Folder(theirs), tolerance

    def check(self):
        """Check every number and header card in every FITS file, and BBPower's templates."""
        assert self.theirs.files
        self.check_names()
        for file in sorted(self.theirs.files):
            (self.check_sacc if is_sacc(file) else self.check_fits)(file)
        for path in self.theirs.path.glob("*/sacc_bbpower/*.txt"):
            ours = np.loadtxt(self.ours.path / path.relative_to(self.theirs.path))
            theirs = np.loadtxt(path)
            # Rounding may flip the last digit that the text holds.
            assert_within(ours, theirs, np.abs(theirs), max(self.tolerance, 1e-8), path.name)

    def added_cards(self, file):
        """Return the cards that ours may have, and theirs lack."""
        return set()

    def check_names(self):
        assert self.ours.files == self.theirs.files

    def check_fits(self, file):
        assert list(self.ours.read(file)) == list(self.theirs.read(file)), file
        for name, hdu in self.theirs.read(file).items():
            ours = self.ours.read(file)[name]
            self.check_cards(file, ours.header, hdu.header)
            if not hdu.is_image:
                for column in hdu.columns.names:
                    self.check_column(file, name, column, ours.data[column], hdu.data[column])
            elif hdu.data is not None:
                self.check_image(file, name, ours.data, hdu.data)

    def check_cards(self, file, ours, theirs):
        where = f"{file} {theirs.get('EXTNAME', '')}"
        cards = set(theirs) - set(self.ignored_cards)
        assert set(ours) - set(self.ignored_cards) - (self.added_cards(file) - cards) == cards, (
            where
        )
        for card in sorted(cards):
            if not isinstance(theirs[card], float):
                assert ours[card] == theirs[card], (where, card)
            elif card in ("CHI2", "PTE"):
                self.check_goodness(file, ours, theirs, card)
            else:
                scale = abs(theirs[card])
                assert_within(ours[card], theirs[card], scale, self.tolerance, (where, card))

    def check_goodness(self, file, ours, theirs, card):
        scale = chi2_scale(theirs, card)
        assert_within(ours[card], theirs[card], scale, self.tolerance, f"{file} {card}")

    def check_image(self, file, name, ours, theirs):
        scale = self.theirs.image_scale(file, name)
        assert_within(ours, theirs, scale, self.tolerance, f"{file} {name}")

    def check_column(self, file, name, column, ours, theirs):
        scale = self.theirs.column_scale(file, name, column) if theirs.dtype.kind == "f" else 0
        assert_within(ours, theirs, scale, self.tolerance, f"{file} {name} {column}")

    def check_sacc(self, file):
        """Read through the library, as the file itself numbers its windows anew each time."""
        ours, theirs = (sacc.Sacc.load_fits(str(f.path / file)) for f in (self.ours, self.theirs))
        cards = (
            {key.removeprefix("xpure_").upper(): value for key, value in data.metadata.items()}
            for data in (ours, theirs)
        )
        self.check_cards(file, *cards)
        assert list(ours.tracers) == list(theirs.tracers), file
        for name, tracer in theirs.tracers.items():
            assert type(ours.tracers[name]) is type(tracer), (file, name)
            for key in ("quantity", "spin", "map_unit", "ell", "beam", "nu", "bandpass"):
                actual, expected = (
                    np.array(getattr(t, key, 0)) for t in (ours.tracers[name], tracer)
                )
                scale = np.abs(expected) if expected.dtype.kind == "f" else 0
                assert_within(actual, expected, scale, self.tolerance, f"{file} {name} {key}")
        labels = [sacc_label(self.theirs, file, point) for point in theirs.data]
        for actual, expected, label in zip(ours.data, theirs.data, labels, strict=True):
            self.check_point(file, actual, expected, *label)
        assert ours.has_covariance() == self.has_sacc_covariance(file, theirs), file
        if ours.has_covariance():
            self.check_sacc_covariance(file, labels, ours.covariance.dense, theirs.covariance.dense)

    def has_sacc_covariance(self, file, theirs):
        """Say whether our SACC file must have a covariance."""
        return theirs.has_covariance()

    def check_point(self, file, ours, theirs, pair, spectrum, band):
        where = f"{file} {pair} {spectrum} {band}"
        assert (ours.data_type, ours.tracers) == (theirs.data_type, theirs.tracers), where
        assert set(ours.tags) == set(theirs.tags), where
        sigma = self.theirs.band_scale(file, pair, spectrum)[band]
        assert_within(ours.value, theirs.value, sigma, self.tolerance, where)
        for key, tag in theirs.tags.items():
            if key == "leakage":
                assert_within(ours.tags[key], tag, sigma, self.tolerance, f"{where} leakage")
            elif key == "window":
                window = ours.tags[key]
                assert np.array_equal(window.values, tag.values), where
                scale = np.abs(tag.weight).max(axis=0)
                assert_within(window.weight, tag.weight, scale, self.tolerance, f"{where} window")
            else:
                assert ours.tags[key] == tag, (where, key)

    def check_sacc_covariance(self, file, labels, ours, theirs):
        assert_same_covariance(ours, theirs, self.tolerance, f"{file} covariance")


def assert_same_results(ours, theirs, tolerance=1e-10):
    """Check that two output folders hold the same files, numbers and header cards."""
    Comparison(ours, theirs, tolerance).check()


def assert_results_hold_the_files(results, out, tolerance=0):
    """Check every extension of every result file against the public methods of `results`."""
    folder = Folder(out)
    internal = "window_previews", "model"  # which no public method gives
    files = [f for f in sorted(folder.files) if not is_sacc(f) and f.stem not in internal]
    assert files
    for file in files:
        if file.parts[0] == "windows":
            theirs = hp.read_map(out / file, None, partial=True)
            theirs = np.where(theirs == hp.UNSEEN, 0, theirs)
            theirs = theirs if theirs.ndim == 1 else theirs[0] + 1j * theirs[1]
            scale = np.abs(theirs).max()
            assert_within(results.window_map(file.stem), theirs, scale, tolerance, file)
            continue
        for name, hdu in list(folder.read(file).items())[1:]:
            ours, where = _look_up(results, file, name, hdu.header), f"{file} {name}"
            if hdu.is_image:
                assert ours.dtype.isnative
                assert_within(ours, hdu.data, folder.image_scale(file, name), tolerance, where)
                continue
            assert ours.colnames == hdu.columns.names
            for column in hdu.columns:
                theirs = hdu.data[column.name]
                is_rounded = tolerance and theirs.dtype.kind == "f"
                scale = folder.column_scale(file, name, column.name) if is_rounded else 0
                assert ours[column.name].unit == (column.unit or None)
                assert_within(ours[column.name], theirs, scale, tolerance, (where, column.name))
            assert all(ours.meta[k] == hdu.header[k] for k in ("WEIGHT", "NSIMS"))
            assert all(ours.meta.get(k) == hdu.header.get(k) for k in ("NSIDE", "PIXELS"))


def _look_up(results, file, name, header):
    """Return what the public methods give for an extension."""
    formalism, stem = file.parent.name, file.stem
    if stem == "theory":
        return results.theory() if name == "THEORY" else results.theory(*name.split("_x_"))
    if not formalism:
        return getattr(results, stem)(name)
    if stem.endswith("covariance"):
        difference, _, kind = name.rpartition("/")
        keys = {"name": difference} if difference else {}
        if kind == "INDEX":
            return getattr(results, stem)(formalism, **keys).index
        return getattr(results, stem)(formalism, kind, **keys).matrix
    if stem == "coupling":
        pair = header["PAIR"].split("_x_")
        return results.coupling(formalism, *pair, pseudo=header["PSEUDO"], true=header["TRUE"])
    arguments = () if stem in ("null_tests", "fit", "best_fit") else name.split("_x_")
    return getattr(results, stem.removeprefix("bandpower_"))(formalism, *arguments)
