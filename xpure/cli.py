"""The `xpure` command. Heavy imports wait until a command needs them."""

import argparse
import dataclasses
import os
import re
import sys
import time
from collections.abc import Sequence
from pathlib import Path
from typing import NoReturn

from xpure.errors import InputError, describe_failure
from xpure.parallel.launcher import launcher_rank
from xpure.version import __version__

PRUNE_DAYS = 30


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        """Raise a usage error as any other bad input."""
        raise InputError(f"{message}. See `{self.prog} --help`.")


def _threads(text: str) -> int:
    if not text.isdigit() or not 1 <= int(text) <= 4096:
        raise argparse.ArgumentTypeError(f"expected 1 to 4096, not {text!r}")
    return int(text)


def _count(text: str) -> int:
    if not text.isdigit() or not 2 <= int(text) <= 9999:
        raise argparse.ArgumentTypeError(f"expected 2 to 9999, not {text!r}")
    return int(text)


def _part(text: str) -> tuple[int, int]:
    match = re.fullmatch(r"(\d+)/(\d+)", text)
    if not match or int(match[1]) >= int(match[2]):
        raise argparse.ArgumentTypeError(f"expected I/N with 0 <= I < N, as in 0/10, not {text!r}")
    return int(match[1]), int(match[2])


def _amount(text: str) -> float:
    if not re.fullmatch(r"\d+\.?\d*|\.\d+", text):
        raise argparse.ArgumentTypeError(f"expected a number from 0, not {text!r}")
    return float(text)


def _add_overrides(command: argparse.ArgumentParser, example: str) -> None:
    command.add_argument(
        "--set",
        dest="overrides",
        action="append",
        default=[],
        metavar="KEY=VALUE",
        help=f"change a key, as in {example}",
    )


def _add_config(command: argparse.ArgumentParser) -> None:
    command.add_argument("config", help="a YAML file")
    _add_overrides(command, "simulations.count=100")
    command.add_argument(
        "--threads",
        type=_threads,
        metavar="N",
        help="for each rank (default: its share of the cores)",
    )


def _parser() -> argparse.ArgumentParser:
    parser = _Parser(
        prog="xpure",
        description="Standard, pure and hybrid pseudo-C_l spectra of HEALPix or CAR maps.",
        epilog="Start with: xpure example quickstart > quickstart.yaml; xpure run quickstart.yaml",
    )
    parser.add_argument("--version", action="version", version=f"xpure {__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")

    run = commands.add_parser("run", help="estimate spectra, alone or under mpirun")
    run.set_defaults(action=_run)
    _add_config(run)
    run.add_argument("--output", metavar="DIR", help="the folder for the results")
    run.add_argument(
        "--overwrite", action="store_true", help="replace the results of another config"
    )
    stop = run.add_mutually_exclusive_group()
    stop.add_argument(
        "--dry-run",
        action="store_true",
        help="check the inputs, and print the plan, with the memory and disk needed",
    )
    stop.add_argument(
        "--setup-only", action="store_true", help="compute windows and coupling into the cache"
    )
    stop.add_argument(
        "--part",
        type=_part,
        metavar="I/N",
        help="compute share I (from 0) of N of the realisations into the cache",
    )

    infer = commands.add_parser(
        "infer", help="redo the tests, angles, fit, exports and report of a finished run"
    )
    infer.set_defaults(action=_infer)
    infer.add_argument("source", metavar="SOURCE", type=Path, help="the run's output folder")
    infer.add_argument("--config", metavar="FILE", type=Path, help="a YAML file of keys to change")
    _add_overrides(infer, "fit.lmin=50")
    infer.add_argument(
        "--output", metavar="DIR", type=Path, help="write there, and leave SOURCE as it is"
    )
    infer.add_argument(
        "--overwrite", action="store_true", help="replace the results of another run in DIR"
    )

    inputs = commands.add_parser(
        "filter-inputs", help="write skies to put through a filter of your own"
    )
    inputs.set_defaults(action=_filter_inputs)
    _add_config(inputs)
    inputs.add_argument("--output", metavar="DIR", required=True, help="the folder for the maps")
    inputs.add_argument(
        "--count", type=_count, default=50, metavar="N", help="sets of three maps (default: 50)"
    )
    inputs.add_argument("--map", metavar="NAME", help="whose beam and sky (default: the first)")
    inputs.add_argument("--overwrite", action="store_true", help="replace maps that are there")

    example = commands.add_parser("example", help="list the shipped configs, or print one")
    example.set_defaults(action=_example)
    example.add_argument("name", nargs="?")

    plot = commands.add_parser("plot", help="draw the figures and report of a run again")
    plot.set_defaults(action=_plot)
    plot.add_argument("folder", metavar="DIR", type=Path)

    cache = commands.add_parser("cache", help="show the cache of finished work, or prune it")
    cache.set_defaults(action=_cache)
    cache.add_argument(
        "folder",
        metavar="DIR",
        type=Path,
        nargs="?",
        default=Path("runs"),
        help="a cache, or a folder that has one in or beside it (default: runs)",
    )
    cache.add_argument(
        "--prune",
        action="store_true",
        help=f"remove entries: by default, those unused for {PRUNE_DAYS} days",
    )
    cache.add_argument(
        "--older-than", type=_amount, metavar="DAYS", help="prune those unused this long"
    )
    cache.add_argument(
        "--max-size", type=_amount, metavar="GB", help="prune the longest unused, down to this"
    )

    legacy = commands.add_parser("legacy", help="run a program of the original X2pure")
    legacy.set_defaults(action=_legacy)
    legacy.add_argument(
        "program",
        help="apodizemask, scalar2spin, optimalmasks_PCG, xpure_create_mll or xpure; "
        "or convert, which prints the equal YAML",
    )
    legacy.add_argument("arguments", nargs=argparse.REMAINDER, help="as for the original")
    return parser


def _run(arguments: argparse.Namespace) -> None:
    from xpure.pipeline.running import Options, run_into_folder

    names = (field.name for field in dataclasses.fields(Options))
    run_into_folder(arguments.config, Options(**{name: getattr(arguments, name) for name in names}))


def _infer(arguments: argparse.Namespace) -> None:
    if launcher_rank() == 0:
        from xpure.pipeline.inferring import infer_into_folder

        infer_into_folder(
            arguments.source,
            arguments.config,
            arguments.overrides,
            arguments.output,
            overwrite=arguments.overwrite,
        )


def _filter_inputs(arguments: argparse.Namespace) -> None:
    from xpure.pipeline.running import Options, write_filter_inputs

    options = Options(arguments.output, arguments.overrides, arguments.threads, arguments.overwrite)
    write_filter_inputs(arguments.config, options, arguments.count, arguments.map)


def _example(arguments: argparse.Namespace) -> None:
    package = Path(__file__).parent
    folder = package / "examples" if (package / "examples").is_dir() else package.parent / "configs"
    texts = {path.stem: path.read_text(encoding="utf-8") for path in sorted(folder.glob("*.yaml"))}
    if arguments.name is None:
        for name, text in texts.items():
            print(f"{name:16}{text.splitlines()[0].lstrip('# ')}")
    elif arguments.name.removesuffix(".yaml") in texts:
        print(texts[arguments.name.removesuffix(".yaml")], end="")
    else:
        raise InputError(
            f"there is no example `{arguments.name}`. Choose from: {', '.join(texts)}."
        )


def _plot(arguments: argparse.Namespace) -> None:
    if launcher_rank() == 0:
        from xpure.outputs.tables.files import read_results
        from xpure.pipeline.interpreting import draw

        report = draw(read_results(arguments.folder), arguments.folder)
        print(f"Wrote {report} and the figures beside it, in plots/.")


def _cache(arguments: argparse.Namespace) -> None:
    from xpure.tasks import cache_upkeep

    folder = cache_upkeep.find_cache(arguments.folder)
    days = arguments.older_than
    size = arguments.max_size
    if launcher_rank() == 0:
        if arguments.prune or days is not None or size is not None:
            days = PRUNE_DAYS if days is None and size is None else days
            print(cache_upkeep.prune(folder, days, None if size is None else size * 1e9))
        print(cache_upkeep.describe(folder))


def _legacy(arguments: argparse.Namespace) -> None:
    from xpure.legacy.programs import run_program

    run_program(arguments.program, arguments.arguments)


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command line, and return its exit status. A failure prints one message."""
    words = list(sys.argv[1:] if argv is None else argv)
    if words and words[0].lower().endswith(".par"):
        words = ["legacy", "xpure", *words]
    # Otherwise every rank starts a BLAS thread for each core. The run sets the number later.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    try:
        arguments = _parser().parse_args(words)
        arguments.action(arguments)
    except (Exception, KeyboardInterrupt) as error:
        message, status = describe_failure(error)
        if launcher_rank() == 0:
            print(f"xpure: error: {message}", file=sys.stderr, flush=True)
        elif status == 2:
            _let_root_speak()
        else:
            print(f"xpure: error: rank {launcher_rank()}: {message}", file=sys.stderr, flush=True)
        return status
    return 0


def _let_root_speak() -> None:
    """Wait for the root's message: a launcher ends the job when the first rank exits."""
    time.sleep(1)
