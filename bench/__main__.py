import argparse
import importlib
import os

import jax

NAMES = ["mcr", "parafac", "interferents", "pls", "titration", "chromatograms", "startup"]
SLOW = ["accuracy", "coverage", "studies"]


def main():
    parser = argparse.ArgumentParser(
        prog="python -m bench", description="Time jaxchem beside peers."
    )
    parser.add_argument("names", nargs="*", help=f"any of {NAMES} (default: all), or {SLOW}")
    chosen = parser.parse_args().names or NAMES
    if unknown := set(chosen) - {*NAMES, *SLOW}:
        parser.error(f"no benchmark named {', '.join(sorted(unknown))}")
    print(f"JAX {jax.__version__} on {jax.devices()[0].device_kind}, {os.cpu_count()} CPU cores")
    for name in chosen:
        importlib.import_module(f"bench.{name}").main()


if __name__ == "__main__":
    main()
