"""The `jaxchem` command."""

import argparse
from collections.abc import Sequence

from .demo import demo


def main(arguments: Sequence[str] | None = None) -> int:
    parser = argparse.ArgumentParser(
        prog="jaxchem", description="Multivariate curve resolution and multi-way calibration."
    )
    commands = parser.add_subparsers(dest="command", required=True)
    text = "calibrate and predict on simulated spectra, and print found against true"
    shown = commands.add_parser("demo", help=text, description=text)
    shown.add_argument("--seed", type=int, default=0, help="for the simulation (default: 0)")
    return demo(parser.parse_args(arguments).seed)
