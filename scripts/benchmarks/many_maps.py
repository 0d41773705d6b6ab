"""The survey of so_sat at Nside 256 on a hit map: 6 x 4 Q/U maps as coadds, one thread a rank.

Usage: many_maps.py HITS [CASE ...], of whole, realisation and growth. The default is all.
"""

import sys
import tempfile
from pathlib import Path
from typing import Any

from common import ROOT, estimate_gb, peak_gb, run_xpure, stage_seconds

# isort: split
import yaml

Config = dict[str, Any]


def survey(hits: str, **changes: Any) -> Config:
    config = yaml.safe_load((ROOT / "configs" / "so_sat.yaml").read_text())
    for settings in config["maps"].values():
        settings["noise"] |= {"hits": hits, "depth_at": "most_hits"}
    taper = config["windows"]["standard"] | {"inverse_noise": True}
    config["windows"] = {"standard": taper, "pure": taper}
    keys = {"nside": 256, "lmax": 299, "convert": {"nside": True}, "mask": {"footprint": hits}}
    return config | keys | changes


def whole(folder: Path, hits: str) -> None:
    config = survey(hits, simulations={"count": 100, "mock_data": True})
    log = run_xpure(folder / "whole", config, "--threads", "1", ranks=2)
    size = sum(path.stat().st_size for path in (folder / "whole" / "out").rglob("*"))
    print(log[log.index("hybrid: trace variances") :])
    print({stage: stage_seconds(log, stage) for stage in ("Monte Carlo", "Stochastic trace")})
    print(f"peak {peak_gb(log)} GB a rank (plan {estimate_gb(log)}), output {size / 1e6:.0f} MB")


def seconds_each(folder: Path, config: Config, count: int) -> tuple[float, float]:
    """Of one realisation, and the peak memory."""
    bare = {"simulations": {"count": count}, "covariance": None, "fit": None, "plots": False}
    log = run_xpure(folder, config | bare, "--threads", "1")
    return stage_seconds(log, "Monte Carlo") / count, peak_gb(log)


def realisation(folder: Path, hits: str) -> None:
    config = survey(hits)
    one = config | {"pairs": "all", "maps": {"A": config["maps"]["f093"] | {"splits": None}}}
    single, together = (
        seconds_each(folder / "1", one, 48)[0],
        seconds_each(folder / "24", config, 4)[0],
    )
    print(f"a realisation: {together:.2f} s, {together / (24 * single):.2f} times 24 single maps")


def growth(folder: Path, hits: str) -> None:
    for splits in (4, 8, 16):
        config = survey(hits, nside=128, lmax=249)
        config["maps"] = {name: keys | {"splits": splits} for name, keys in config["maps"].items()}
        seconds, peak = seconds_each(folder / str(splits), config, 4)
        print(f"{6 * splits} maps at Nside 128: {seconds:.2f} s a realisation, peak {peak} GB")


CASES = {case.__name__: case for case in (whole, realisation, growth)}

if __name__ == "__main__":
    for name in sys.argv[2:] or CASES:
        with tempfile.TemporaryDirectory() as scratch:
            CASES[name](Path(scratch), str(Path(sys.argv[1]).resolve()))
