"""BB errors and sigma(r) of the hybrid and the quadratic estimator, over the Cramer-Rao bound.

The bound comes from dense matrices, by the code of the tests.
"""

import sys
from pathlib import Path

sys.path.append(str(Path(__file__).resolve().parents[2] / "tests" / "support"))

from bounds import Case

CASES = {
    "half the sky": Case(16, 90, 240, 2.2, [2, 5, 8, 12, 20, 32]),
    "filtered cap": Case(64, 16, 60, 2, [10, 30, 50, 70, 90, 110, 130, 160, 192], degree=2),
}
RUNS = {
    "hybrid": {"simulations": {"count": 4000}, "coupling": {"precision": 0.03}},
    "quadratic": {},
}

for name, case in CASES.items():
    bands, r = case.bounds()
    print(f"{name}, edges {case.edges}: the bound on sigma(r) is {r:.3g}")
    for formalism, keys in RUNS.items():
        errors, error = case.errors(formalism, **keys)
        print(f"  {formalism}: BB {(errors / bands).round(3)}, r {error / r:.3f}")
