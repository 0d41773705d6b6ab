"""The stored runs of released versions, and how a new run may differ from one.

It may differ in the cards FORMAT and RUN_ID, in some added files and cards, and in the random
probes of its stochastic trace. It exports no singular covariance. All else agrees to rounding.
"""

import tarfile
from pathlib import Path

import numpy as np
from comparing import (
    INCIDENTAL_CARDS,
    Comparison,
    assert_same_covariance,
    assert_within,
    is_sacc,
    kind_of,
    sigma_of,
)
from running import ROOT
from scipy.stats import chi2

ADDED_FILES = ("model.fits", "noise_bias.fits", "best_fit.fits")
SIGMAS = 5  # chance exceeds this once in 2 million elements, and a run has some thousands
FEW_PROBES = 16  # below which TRACE_ERROR is itself too uncertain to use element by element
ERROR_FACTOR = 3  # by which probes of another kind may be more or less precise


def unpack(archive, folder):
    with tarfile.open(ROOT / "tests/released" / f"{archive}.tar.xz") as files:
        files.extractall(folder, filter="data")
    return folder


def trace_shares(folder, file):
    """Return TRACE_ERROR over sqrt(C_ii C_jj), as (spectrum, band, spectrum, band).

    `combined` states none, and takes that of the formalism of its high bands.
    """
    images = folder.beside(file, "covariance")
    if "TRACE_ERROR" not in images:
        others = (folder.beside(Path(f), "covariance") for f in ("standard", "pure", "hybrid"))
        images = next(other for other in others if "TRACE_ERROR" in other)
    sigma, bands = sigma_of(images["TRACE"].data), images["INDEX"].data["BAND"].max() + 1
    return (images["TRACE_ERROR"].data / np.outer(sigma, sigma)).reshape(
        2 * (len(sigma) // bands, bands)
    )


class WithAdditions(Comparison):
    """Lets a new folder have the files and cards that came after a release."""

    def check_names(self):
        added = {file for file in self.ours.files - self.theirs.files if file.name in ADDED_FILES}
        assert self.ours.files - added == self.theirs.files

    def has_sacc_covariance(self, file, theirs):
        source = self.theirs.beside(file, "covariance")["INDEX"].header["ERRORS"]
        is_singular = source == "MONTE_CARLO" and len(theirs.mean) >= theirs.metadata["xpure_nsims"]
        return theirs.has_covariance() and not is_singular

    def added_cards(self, file):
        if is_sacc(file):
            return {"DOUBT", "ERRORS", "NOISE_KEPT"}
        return {"DOUBT", *{"rotation": ("CHI2", "DOF", "PTE"), "fit": ("PTE",)}.get(file.stem, ())}


class ReleaseComparison(WithAdditions):
    """Checks a new run against a stored one.

    TRACE must agree within sampling error. Error bars and SACC covariances must then follow from
    the new TRACE to rounding, and tests, angles and fits move by no more than it may.
    """

    def __init__(self, ours, theirs, tolerance):
        super().__init__(ours, theirs, tolerance)
        self.ignored_cards = (*INCIDENTAL_CARDS, "FORMAT")
        if "DATA" not in self.theirs.read(min(self.theirs.files))[0].header:  # the first release
            self.ignored_cards += ("DATA",)

    def band_shares(self, file):
        """Return for each band the standard error of the ratio of a new variance to a stored one.

        A band's number of modes sets it, so the largest over all spectra also bounds those that
        state none, such as differences of splits.
        """
        shares = (trace_shares(folder, file) for folder in (self.ours, self.theirs))
        return np.hypot(*(np.einsum("sbsb->sb", share).max(axis=0) for share in shares))

    def check_image(self, file, name, ours, theirs):
        if name == "TRACE_ERROR":
            self.check_trace_error(file)
        elif str(name).rpartition("/")[2] == "TRACE":
            self.check_trace(file, name, ours, theirs)
        else:
            super().check_image(file, name, ours, theirs)

    def check_trace_error(self, file):
        """A trace must not pass by overstating its error, nor understate it."""
        ours, theirs = (trace_shares(folder, file) for folder in (self.ours, self.theirs))
        assert ours.shape == theirs.shape and ours.min() > 0, f"{file} TRACE_ERROR"
        if self.theirs.read(file)["TRACE"].header["NPROBES"] < FEW_PROBES:
            return  # the scatter of two probes is often a third or thrice that of two others
        ours, theirs = (np.sqrt(np.einsum("sbsb->b", share**2)) for share in (ours, theirs))
        is_alike = (ours < ERROR_FACTOR * theirs) & (theirs < ERROR_FACTOR * ours)
        assert is_alike.all(), f"{file} TRACE_ERROR: {ours / theirs} times the stored one"

    def check_trace(self, file, name, ours, theirs):
        where, images = f"{file} {name}", self.theirs.read(file)
        assert np.diag(ours).min() > 0, f"{where}: a variance is not positive"
        bands = images[name.replace("TRACE", "INDEX")].data["BAND"]
        if "TRACE_ERROR" in images and images[name].header["NPROBES"] >= FEW_PROBES:
            stated = np.hypot(trace_shares(self.ours, file), trace_shares(self.theirs, file))
            shares = stated.reshape(theirs.shape)
        else:
            by_row = self.band_shares(file)[bands]
            shares = np.maximum.outer(by_row, by_row)
        if file.parts[0] == "combined":  # whose low bands are exact among themselves
            is_low = (
                bands
                <= self.theirs.read(Path("quadratic/covariance.fits"))["INDEX"].data["BAND"].max()
            )
            low = np.ix_(is_low, is_low)
            assert_same_covariance(ours[low], theirs[low], self.tolerance, where)
        # In logarithms, a variance that is far too small fails even where probes are few.
        assert_within(
            np.log(np.diag(ours)), np.log(np.diag(theirs)), np.diag(shares), SIGMAS, where
        )
        sigma = np.sqrt((np.diag(ours) + np.diag(theirs)) / 2)
        assert_within(ours, theirs, shares * np.outer(sigma, sigma), SIGMAS, where)

    def check_column(self, file, name, column, ours, theirs):
        hdu, where = self.theirs.read(file)[name], f"{file} {name} {column}"
        is_moved = hdu.header.get("ERRORS") == "TRACE" and theirs.dtype.kind == "f"
        if kind_of(hdu, column) == "TRACE":
            source, image, rows = self.theirs.covariance_of(file, name, column[:2], "TRACE")
            expected = sigma_of(self.ours.read(source)[image].data)[rows]
            assert_within(ours, expected, expected, self.tolerance, where)
        elif is_moved and file.stem == "null_tests":
            self.check_tests(file, self.ours.read(file)[name].data, hdu.data, column)
        elif is_moved and file.stem in ("fit", "rotation") and column != "FIDUCIAL":
            share = self.band_shares(file).max()
            if column.endswith(("ERROR", "ERR", "STD")):  # the root of a variance moves by half
                assert_within(np.log(ours), np.log(theirs), share / 2, SIGMAS, where)
            else:  # other weights move an estimate by that share of its error
                error = self.theirs.column_scale(file, name, column)
                assert_within(ours, theirs, share * error, SIGMAS, where)
        else:
            super().check_column(file, name, column, ours, theirs)

    def check_tests(self, file, ours, theirs, key):
        """A chi-square moves as the variances do, and its PTE must follow from it."""
        if key == "CHI2":
            share = self.band_shares(file).max()
            assert_within(np.log(ours[key]), np.log(theirs[key]), share, SIGMAS, f"{file} CHI2")
        else:
            expected = chi2.sf(ours["CHI2"], ours["DOF"])
            assert_within(ours[key], expected, expected, self.tolerance, f"{file} PTE")

    def check_goodness(self, file, ours, theirs, card):
        if theirs["ERRORS"] == "TRACE":
            self.check_tests(file, ours, theirs, card)
        else:
            super().check_goodness(file, ours, theirs, card)

    def check_sacc_covariance(self, file, labels, ours, theirs):
        images = self.ours.beside(file, "covariance")
        if images["INDEX"].header["ERRORS"] == "TRACE":
            index = list(map(tuple, images["INDEX"].data.tolist()))
            rows = [index.index(label) for label in labels]
            theirs = images["TRACE"].data[np.ix_(rows, rows)]
        super().check_sacc_covariance(file, labels, ours, theirs)


def assert_same_as_released(ours, stored, tolerance):
    """Check a new output folder against the one that a release wrote for the same config."""
    ReleaseComparison(ours, stored, tolerance).check()


def assert_inferred_as_released(ours, stored):
    """Inference from the stored covariances has no probes to excuse it."""
    comparison = WithAdditions(ours, stored, 1e-10)
    comparison.ignored_cards = (*INCIDENTAL_CARDS, "FORMAT", "DATA")
    comparison.check()
