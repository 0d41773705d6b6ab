"""Hard limits, set above what surveys bring, so that a slip of the hand is refused at once."""

NSIDE = 8192
MULTIPOLE = 4 * NSIDE
MAPS = 256
TRACERS = 64  # maps or groups, of which every pair is estimated
DIFFERENCES = 8128  # of two splits, in all groups together: as many as 128 splits have
BANDS = 4096
REALISATIONS = 100_000
PROBES = 10_000
TEMPLATES = 2000  # of one map
POLYNOMIAL_DEGREE = 50
HOLES = 1_000_000
ITERATIONS = 100_000
NAME_LENGTH = 30  # two names and "_x_" fit in one FITS card
CONFIG_BYTES = 1 << 20
CONFIG_DEPTH = 16
CONFIG_VALUES = 200_000
TEXT_BYTES = 256 << 20
