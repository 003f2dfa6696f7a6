import argparse
import importlib
import os

import jax

from .timing import beside_cpu

NAMES = [
    "mcr",
    "parafac",
    "interferents",
    "pls",
    "titration",
    "chromatograms",
    "startup",
    "files",
    "laws",
    "fits",
]
SLOW = ["scorecard", "accuracy", "coverage", "flags", "studies"]


def main():
    parser = argparse.ArgumentParser(
        prog="python -m bench", description="Time jaxchem beside peers."
    )
    parser.add_argument("names", nargs="*", help=f"any of {NAMES} (default: all), or {SLOW}")
    parser.add_argument("--device", type=int, default=0, help="its place in jax.local_devices()")
    options = parser.parse_args()
    chosen = options.names or NAMES
    if unknown := set(chosen) - {*NAMES, *SLOW}:
        parser.error(f"no benchmark named {', '.join(sorted(unknown))}")
    # Some benchmarks start processes, which need memory on the same GPU.
    os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")
    if not 0 <= options.device < jax.local_device_count():
        parser.error(f"--device must be from 0 to {jax.local_device_count() - 1}")
    device = jax.local_devices()[options.device]
    print(f"JAX {jax.__version__} on {device.device_kind}, {os.cpu_count()} CPU cores")
    for name in chosen:
        beside_cpu(importlib.import_module(f"bench.{name}").main, device)


if __name__ == "__main__":
    main()
