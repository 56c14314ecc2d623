"""The command line."""

import argparse
import sys
import warnings
from collections.abc import Sequence
from pathlib import Path

from cesjax.cli import commands
from cesjax.cli.demo import DEMOS, demo
from cesjax.problem.failures import SimulatorError
from cesjax.workflow.check import CheckWarning


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="cesjax",
        description="Derivative-free Bayesian inversion: calibrate, emulate, sample.",
        epilog="Exit status: 0 success, 1 error, 2 bad usage, 3 the posterior failed its check.",
    )
    group = parser.add_subparsers(dest="command", required=True)
    made = {}
    for name, action, text in [
        ("demo", demo, "solve one of the paper's problems"),
        ("init", commands.init, "write a working example"),
        ("run", commands.run, "run the simulator until the check passes; resumes if stopped"),
        ("ask", commands.ask, "make the folders of the runs wanted next; print id,folder for each"),
        ("tell", commands.tell, "record the runs that have finished"),
        ("status", commands.status, "say how far a problem has got"),
        ("summary", commands.summary, "print the stored result"),
        ("report", commands.report, "write the stored result as one HTML page"),
        ("from-runs", commands.from_runs, "a posterior from a CSV of finished runs"),
    ]:
        made[name] = group.add_parser(name, help=text, description=text)
        made[name].set_defaults(action=action)
    made["demo"].add_argument("name", nargs="?", default="darcy", choices=DEMOS)
    made["demo"].add_argument("--paper", action="store_true", help="the paper's method and sizes")
    made["demo"].add_argument("--seed", type=int, default=0, help="for the data and the method")
    made["init"].add_argument("folder", nargs="?", type=Path, default=Path())
    for name in ("run", "ask", "tell", "from-runs"):
        made[name].add_argument("problem", type=Path, help="a problem.toml")
    for name in ("status", "summary", "report"):
        made[name].add_argument("place", type=Path, help="a problem.toml, or its run directory")
    for name in ("run", "summary", "from-runs"):
        made[name].add_argument("--csv", type=Path, help="write the posterior draws to this file")
    made["report"].add_argument("-o", "--output", type=Path, help="by default, in the directory")
    made["from-runs"].add_argument("table", type=Path, help="a column per parameter and output")
    made["tell"].add_argument(
        "table", nargs="?", type=Path, help="id and outputs, if not in folders"
    )
    made["tell"].add_argument("--failed", nargs="+", type=int, default=[], metavar="ID")
    return parser


def main(arguments: Sequence[str] | None = None) -> int:
    options = _parser().parse_args(arguments)
    try:
        with warnings.catch_warnings(action="ignore", category=CheckWarning):  # the table says it
            return options.action(options)
    except (ValueError, OSError, ImportError, SimulatorError) as error:
        print(f"cesjax: {error}", file=sys.stderr)
        return 1
    except KeyboardInterrupt:
        print("cesjax: interrupted. Finished runs in a directory are kept.", file=sys.stderr)
        return 130
