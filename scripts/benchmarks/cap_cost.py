"""The cost of the paper's cap survey on one thread, in transforms timed in the same run.

Usage: cap_cost.py [COUNT]. With fewer than the 500 realisations, the total is extrapolated.
"""

import sys
import tempfile
from pathlib import Path

from common import ROOT, estimate_gb, peak_gb, run_xpure, stage_seconds, unit_transform

# isort: split
import yaml


def main(folder: Path, count: int) -> None:
    config = yaml.safe_load((ROOT / "configs" / "paper_cap.yaml").read_text())
    full_count, config["simulations"]["count"] = config["simulations"]["count"], count
    before = unit_transform()
    log = run_xpure(folder, config, "--threads", "1")
    after = unit_transform()
    unit = (before + after) / 2
    setup = sum(stage_seconds(log, title) for title in ("Inputs", "Windows", "Coupling")) / unit
    each = stage_seconds(log, "Monte Carlo") / count / unit
    total, peak = setup + full_count * each, peak_gb(log)
    print(f"U = {before:.3f} s before the run and {after:.3f} s after it")
    print(f"set-up: {setup:.0f} U; each of {count} realisations: {each:.2f} U")
    print(f"with {full_count}: {total:.0f} U; peak {peak:.2f} GB (plan {estimate_gb(log):.2f})")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        main(Path(scratch) / "cap", int(sys.argv[1]) if len(sys.argv) > 1 else 500)
