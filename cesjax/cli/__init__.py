"""The command line."""

import argparse
from collections.abc import Sequence

from cesjax.cli.demo import DEMOS, demo


def main(arguments: Sequence[str] | None = None) -> int:
    parser = argparse.ArgumentParser(
        prog="cesjax", description="Derivative-free Bayesian inversion: calibrate, emulate, sample."
    )
    commands = parser.add_subparsers(dest="command", required=True)
    command = commands.add_parser("demo", help="solve one of the paper's problems")
    command.add_argument("name", nargs="?", default="darcy", choices=DEMOS)
    command.add_argument("--paper", action="store_true", help="use the paper's method and sizes")
    command.add_argument("--seed", type=int, default=0, help="for the data and the method")
    options = parser.parse_args(arguments)
    try:
        return demo(options.name, options.paper, options.seed)
    except KeyboardInterrupt:
        return 130
