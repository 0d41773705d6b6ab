"""Run the three surveys of Grain, Tristram & Stompor (2012), print their figures of merit and
draw the paper's figures.

Usage: reproduce_paper.py [--ranks N] [--runs DIR] [--figures DIR] [--draw-only]
"""

import argparse
import subprocess
import sys
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

import xpure
from xpure.estimator.bands import Bands
from xpure.estimator.decoupling import coupling_blocks
from xpure.estimator.design import BandWindows, Design, WindowSet
from xpure.estimator.pseudo import pseudo_spectra
from xpure.instrument.beams import gaussian_beam
from xpure.instrument.channel import Channel
from xpure.instrument.data_model import DataModel
from xpure.instrument.response import Response
from xpure.names import AUTO_SPECTRA, FORMALISM_ROLES, PURE_ROLES, roles_of
from xpure.simulation.realisations import Seed, Stream, simulate
from xpure.sky.model import Sky
from xpure.sky.theory import built_in
from xpure.sphere.grids.healpix import Healpix
from xpure.sphere.grids.projection import flat_view
from xpure.sphere.stokes import PixelCovariance
from xpure.stages.pseudo.coupling import coupling_kernels
from xpure.tasks.context import Context
from xpure.windows import balloon, masks, tapers
from xpure.windows.recipes import Optimised

ROOT = Path(__file__).resolve().parents[2]
SURVEYS = ("cap", "holes", "balloon")
FORMALISMS = tuple(FORMALISM_ROLES)
COLUMN, COLUMN_SKIES = 300, 20


def figures_of_merit(results: xpure.Results) -> dict[str, str]:
    tables = {f: results.summary(f, "sky").as_array() for f in FORMALISMS}
    hybrid, standard = tables["hybrid"], tables["standard"]
    count = len(results.simulations("hybrid", "sky"))
    pulls = np.array(
        [
            (t[f"{s}_MEAN"] - t[f"{s}_EXPECTED"]) / t[f"{s}_STD"]
            for t in tables.values()
            for s in AUTO_SPECTRA
        ]
    ) * np.sqrt(count)
    merit = {"f_sky, standard": f"{hybrid['TT_FSKY'][0]:.3%}"}
    for s in ("BB", "TB"):
        merit[f"f_sky, {s}"] = f"{hybrid[f'{s}_FSKY'][0]:.3%} -> {hybrid[f'{s}_FSKY'][-1]:.3%}"
    merit["bias over its standard error"] = (
        f"rms {np.sqrt(np.mean(pulls**2)):.2f}, largest {np.abs(pulls).max():.1f}"
    )
    for s in AUTO_SPECTRA:
        ratio = hybrid[f"{s}_STD"] / hybrid[f"{s}_FISHER"]
        merit[f"hybrid error over Fisher, {s}"] = (
            f"{ratio.max():.2f} in band {ratio.argmax() + 1}, median {np.median(ratio):.2f}"
        )
    above = standard["BB_STD"] > hybrid["BB_EXPECTED"]
    merit["standard BB error over signal"] = (
        str((standard["BB_STD"] / hybrid["BB_EXPECTED"])[:9].round(2))
        + f", above 1 in {above.sum()} bands"
    )
    merit["standard over hybrid BB error"] = str(
        (standard["BB_STD"] / hybrid["BB_STD"])[:9].round(1)
    )
    merit["pure over hybrid EB error"] = (
        f"{(tables['pure']['EB_STD'] / hybrid['EB_STD']).max():.2f}"
    )
    return merit


def kernel_figure() -> Figure:
    """Figures 1 and 2: a column of the coupling beside the pseudo-spectrum of that multipole."""
    mask, top = masks.cap(Healpix(512), 0, 0, 11.3), 2 * COLUMN
    grid, bands = mask.grid, Bands.unbinned(top)
    theory = built_in("wmap7", 0.05)[..., :1536] * gaussian_beam(8, 1535)[0] ** 2
    variance = np.radians(5.75 / 60) ** 2 / grid.weights()
    noise, row = PixelCovariance({"QQ": variance, "UU": variance}), Bands((60, 100)).rows([0])[0]
    recipe = Optimised("", mask, row, theory[[1, 2], [1, 2]], noise, 1e-4, 300)
    pure = BandWindows((recipe.make(grid, 1).windows,) * len(bands))
    standard = BandWindows((WindowSet(tapers.taper(mask, "C1", np.radians(0.5))),) * len(bands))
    roles = {role: pure if role in PURE_ROLES else standard for role in roles_of(FORMALISMS, "TEB")}
    design = Design(grid, bands, COLUMN, FORMALISMS, ("TEB",), (roles,))
    kernels = coupling_kernels(design, Context(threads=1))
    sky = np.zeros((3, 3, COLUMN + 1))
    sky[..., COLUMN] = 1
    model = DataModel.of(Sky.of(sky), [Channel("sky", "TEB", Response(np.ones((3, COLUMN + 1))))])
    skies = (simulate(grid, model, Seed(1, Stream.MONTE_CARLO, i), 1) for i in range(COLUMN_SKIES))
    pseudo = sum(pseudo_spectra(design, maps, threads=1) for maps in skies) / COLUMN_SKIES

    figure = Figure(figsize=(12.3, 6.2), layout="constrained")
    for row, spectrum in zip(figure.subplots(2, 3, sharex=True), ("TE", "EB")):
        for axes, formalism in zip(row, FORMALISMS):
            blocks = coupling_blocks(design, kernels, formalism, design.pairs[0], spectrum)
            measured = design.select(formalism, design.pairs[0], pseudo)[
                AUTO_SPECTRA.index(spectrum)
            ]
            column = sum(blocks.values())[:, COLUMN]
            axes.semilogy(
                np.arange(2, top + 1),
                np.abs(measured[2:]),
                color="0.2",
                label=f"mean of {COLUMN_SKIES} skies",
            )
            axes.semilogy(
                np.arange(2, top + 1),
                np.abs(column[2:]),
                "--",
                color="#D55E00",
                linewidth=1,
                label="coupling",
            )
            axes.set(title=f"|pseudo-{spectrum}|, {formalism}", xlabel=r"$\ell$")
    figure.axes[0].legend()
    figure.suptitle(rf"A sky with all six spectra equal to 1 at $\ell$ = {COLUMN}, and 0 elsewhere")
    return figure


def hits_figure() -> Figure:
    grid = balloon.footprint(Healpix(512), 0, 0).grid
    places, half = flat_view(grid)
    picture = np.ma.masked_where(places < 0, balloon.hits(grid, 0, 0)[places])
    figure = Figure(figsize=(9, 3.8), layout="constrained")
    for axes, scale in zip(figure.subplots(1, 2), ("linear", "log")):
        shown = axes.imshow(picture, origin="lower", extent=(half, -half, -half, half), norm=scale)
        axes.set(title=f"Hits of the balloon scan, {scale} scale", xlabel="degrees")
        figure.colorbar(shown)
    return figure


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--ranks", type=int, default=2)
    parser.add_argument("--runs", type=Path, default=Path("runs"))
    parser.add_argument("--figures", type=Path, default=ROOT / "docs" / "figures")
    parser.add_argument("--draw-only", action="store_true", help="use the finished runs")
    arguments = parser.parse_args()
    arguments.figures.mkdir(parents=True, exist_ok=True)
    for survey in SURVEYS:
        run, config = arguments.runs / f"paper_{survey}", ROOT / "configs" / f"paper_{survey}.yaml"
        if not arguments.draw_only:
            launcher = ["mpirun", "-n", str(arguments.ranks)] if arguments.ranks > 1 else []
            subprocess.run(
                [*launcher, sys.executable, "-m", "xpure", "run", config, "--output", run],
                check=True,
            )
        results = xpure.load(run)
        for kind in ("windows", "errors", "spectra")[: 3 if survey == "cap" else 2]:
            xpure.figure(results, kind).savefig(arguments.figures / f"{survey}_{kind}.png")
        print(
            f"\n{survey}",
            *(f"  {key}: {value}" for key, value in figures_of_merit(results).items()),
            sep="\n",
        )
    kernel_figure().savefig(arguments.figures / "cap_kernels.png", dpi=100)
    hits_figure().savefig(arguments.figures / "balloon_hits.png", dpi=100)


if __name__ == "__main__":
    main()
