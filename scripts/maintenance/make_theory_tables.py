"""Compute the built-in theory tables with CAMB: `pip install camb`, then run this file.

Each table holds D_l in uK^2 from l = 0, in the order TT EE BB TE: the lensed scalar spectra,
and the tensor spectra for r = 1. The tensor tilt is 0, so that any r is a rescaling.
"""

from pathlib import Path

import camb
import numpy as np

LMAX = 12288  # covers the default lmax_signal of Nside 4096
LMAX_TENSOR = 2000  # tensors are below 1e-4 of lensing B modes here
DESTINATION = Path(__file__).resolve().parents[2] / "xpure" / "data"

COSMOLOGIES: dict[str, dict[str, float]] = {
    # WMAP seven-year maximum likelihood (Komatsu et al. 2011, table 1)
    "wmap7": {
        "H0": 70.3, "ombh2": 0.02227, "omch2": 0.1116, "tau": 0.085, "ns": 0.966,
        "As": 2.42e-9, "mnu": 0.0, "pivot_scalar": 0.002, "pivot_tensor": 0.002,
    },
    # Planck 2018 TT,TE,EE+lowE+lensing best fit (Planck 2018 VI, table 1)
    "planck2018": {
        "H0": 67.32, "ombh2": 0.022383, "omch2": 0.12011, "tau": 0.0543, "ns": 0.96605,
        "As": 2.1005e-9, "mnu": 0.06, "pivot_scalar": 0.05, "pivot_tensor": 0.05,
    },
}  # fmt: skip


def main() -> None:
    for name, cosmology in COSMOLOGIES.items():
        parameters = camb.set_params(
            **cosmology, r=1.0, nt=0.0, WantTensors=True, lmax=LMAX + 500, lens_potential_accuracy=6
        )
        parameters.max_l_tensor = LMAX_TENSOR
        parameters.max_eta_k_tensor = 4 * LMAX_TENSOR
        results = camb.get_results(parameters)
        scalar = results.get_lensed_scalar_cls(LMAX, CMB_unit="muK").T
        tensor = np.zeros_like(scalar)
        tensor[:, : LMAX_TENSOR + 1] = results.get_tensor_cls(LMAX_TENSOR, CMB_unit="muK").T
        np.savez_compressed(
            DESTINATION / f"{name}.npz",
            scalar=scalar.astype(np.float32),
            tensor=tensor.astype(np.float32),
            camb_version=camb.__version__,
        )
        print(f"wrote {name}")


if __name__ == "__main__":
    main()
