"""The kinds of array that annotations name. Docstrings give shapes and units."""

import numpy as np
from numpy.typing import NDArray

Reals = NDArray[np.floating]
Complexes = NDArray[np.complexfloating]
Indices = NDArray[np.integer]
Flags = NDArray[np.bool]
Numbers = NDArray[np.inexact]  # real or complex

Pixels = Indices  # numbers of pixels on the whole sphere
RealMap = Reals  # the last axis runs over a grid's pixels
ComplexMap = Complexes  # the same, for Q + iU and other fields with spin
Map = Numbers
Vectors = Reals  # directions, (..., 3)
Multipoles = Complexes  # (..., m, l)
Spectra = Reals  # the last axis runs over l, from 0
BandPowers = Reals  # the last axis runs over bands: means of D_l, or by `bins.weighting` of C_l
