"""The `jaxchem` command."""

import argparse
from collections.abc import Sequence

from .demo import demo
from .devices import check_devices


def main(arguments: Sequence[str] | None = None) -> int:
    parser = argparse.ArgumentParser(
        prog="jaxchem", description="Multivariate curve resolution and multi-way calibration."
    )
    commands = parser.add_subparsers(dest="command", required=True)
    text = "calibrate and predict on simulated spectra, and print found against true"
    shown = commands.add_parser("demo", help=text, description=text)
    shown.add_argument("--seed", type=int, default=0, help="for the simulation (default: 0)")
    text = "show the devices, and check every solver on them against the CPU in float64"
    commands.add_parser("devices", help=text, description=text)
    options = parser.parse_args(arguments)
    return check_devices() if options.command == "devices" else demo(options.seed)
