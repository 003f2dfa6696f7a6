import argparse
from pathlib import Path

from . import PARTS, main

parser = argparse.ArgumentParser(prog="python -m bench.scorecard")
parser.add_argument("parts", nargs="*", help=f"any of {', '.join(PARTS)} (default: all)")
parser.add_argument("--keep", type=Path, help="a JSON file to add the figures to")
options = parser.parse_args()
if unknown := set(options.parts) - set(PARTS):
    parser.error(f"no part named {', '.join(sorted(unknown))}")
main(options.parts or PARTS, options.keep)
