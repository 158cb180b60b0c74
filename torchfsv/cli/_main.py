"""Parses the command line. A command's imports wait until it runs, so that `--help` is quick."""

import argparse
import sys
from collections.abc import Sequence
from pathlib import Path

from torchfsv import __version__


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="torchfsv", description="Factor stochastic volatility: fit, forecast and measure risk."
    )
    parser.add_argument("--version", action="version", version=f"torchfsv {__version__}")
    commands = parser.add_subparsers(dest="command", required=True)
    summary = "fit the ECB's exchange rates, print a forecast and its risk, and write a figure"
    demo = commands.add_parser("demo", help=summary, description=summary)
    demo.add_argument(
        "--output",
        type=Path,
        default=Path("torchfsv-demo.png"),
        help="where to write the figure (default: %(default)s)",
    )
    demo.add_argument("--seed", type=int, default=0, help="the random seed (default: %(default)s)")
    summary = "report the build, and check each kernel against its twin on each device"
    commands.add_parser("doctor", help=summary, description=summary)
    return parser


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command, and return its exit status."""
    arguments = _parser().parse_args(argv)
    try:
        if arguments.command == "doctor":
            from torchfsv.cli._doctor import doctor

            return 0 if doctor() else 1
        from torchfsv.cli._demo import demo

        demo(arguments.output, arguments.seed)
    except (ImportError, OSError, ValueError) as error:
        print(f"torchfsv: error: {error}", file=sys.stderr)
        return 1
    except KeyboardInterrupt:
        return 130
    return 0
