"""The command line. A command's module is imported when it is chosen, since JAX takes seconds."""

import argparse
import importlib
import sys
import warnings
from collections.abc import Sequence
from pathlib import Path

from cesjax._base.errors import SimulatorError

_DEMOS = ("linear", "darcy", "lorenz63", "lorenz96")


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="cesjax",
        description="Derivative-free Bayesian inversion: calibrate, emulate, sample.",
        epilog="Exit status: 0 success, 1 error, 2 bad usage, 3 the posterior failed its check.",
    )
    group = parser.add_subparsers(dest="command", required=True)
    made = {}
    for name, module, text in [
        ("demo", "demo", "solve one of the paper's problems"),
        ("init", "starter", "write a working example"),
        ("run", "commands", "run the simulator until the check passes; resumes if stopped"),
        ("ask", "commands", "make the folders of the runs wanted next; print id,folder for each"),
        ("tell", "bookkeeping", "record the runs that have finished"),
        ("status", "bookkeeping", "say how far a problem has got"),
        ("summary", "commands", "print the stored result"),
        ("report", "commands", "write the stored result as one HTML page"),
        ("from-runs", "commands", "a posterior from a CSV of finished runs"),
    ]:
        made[name] = group.add_parser(name, help=text, description=text)
        made[name].set_defaults(module=module)
    made["demo"].add_argument("name", nargs="?", default="darcy", choices=_DEMOS)
    made["demo"].add_argument("--paper", action="store_true", help="the paper's method and sizes")
    made["demo"].add_argument("--seed", type=int, default=0, help="for the data and the method")
    made["ask"].add_argument(
        "--count", type=int, help="up to so many new runs, even while others are awaited"
    )
    made["init"].add_argument("folder", nargs="?", type=Path, default=Path())
    for name in ("run", "ask", "tell", "from-runs"):
        made[name].add_argument("problem", type=Path, help="a problem.toml, or a PEST control file")
    for name in ("status", "summary", "report"):
        made[name].add_argument("place", type=Path, help="a problem.toml, or its run directory")
    for name in ("run", "summary", "from-runs"):
        made[name].add_argument("--csv", type=Path, help="write the posterior draws to this file")
        made[name].add_argument(
            "--forecasts", type=Path, help="write draws of the outputs without data to this file"
        )
        made[name].add_argument(
            "--ensembles",
            type=Path,
            metavar="PREFIX",
            help="for a PEST control file, write PREFIX.par.csv and PREFIX.obs.csv for pyEMU",
        )
    made["report"].add_argument("-o", "--output", type=Path, help="by default, in the directory")
    made["from-runs"].add_argument("table", type=Path, help="a column per parameter and output")
    made["tell"].add_argument(
        "table", nargs="?", type=Path, help="id and outputs, if not in folders"
    )
    made["tell"].add_argument("--failed", nargs="+", type=int, default=[], metavar="ID")
    made["tell"].add_argument(
        "--ids", nargs="+", type=int, default=[], metavar="ID", help="read only these runs' folders"
    )
    made["tell"].add_argument("--replace", action="store_true", help="correct runs already told")
    made["run"].add_argument("--budget", type=int, help="the most runs, in place of the file's")
    made["run"].add_argument("--workers", type=int, help="programs at once, in place of the file's")
    made["run"].add_argument("--seed", type=int, help="of the method, in place of the file's")
    made["run"].add_argument(
        "--no-confirm", action="store_true", help="trust earlier runs, without repeating one"
    )
    return parser


def _show(message: Warning | str, *place: object, **more: object) -> None:
    """Print a warning, without the line of our own source that gave it."""
    print(f"cesjax: {message}", file=sys.stderr)


def main(arguments: Sequence[str] | None = None) -> int:
    options = _parser().parse_args(arguments)
    try:
        module = importlib.import_module(f"cesjax.cli.{options.module}")
        with warnings.catch_warnings():
            # The table says both.
            warnings.filterwarnings("ignore", "Do not trust this posterior|This posterior is")
            warnings.showwarning = _show
            return getattr(module, options.command.replace("-", "_"))(options)
    except (ValueError, OSError, ImportError, SimulatorError) as error:
        print(f"cesjax: {error}", file=sys.stderr)
        return 1
    except KeyboardInterrupt:
        print("cesjax: interrupted. Finished runs in a directory are kept.", file=sys.stderr)
        return 130
