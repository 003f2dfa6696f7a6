"""One table of accuracy, flags, coverage, speed and program size, beside that of release 0.3.0.

It uses public names alone, so it runs on any release that has them.
`python -m bench.scorecard --help` shows how to run a part of it, or to keep its figures.
"""

import json
import time
from pathlib import Path

import jax

from . import instruments, measured, simulated, speed

PARTS = {
    "speed": speed.ratios,
    "batches": instruments.speeds,
    "first": speed.first_calls,
    "gradient": speed.first_gradients,
    "peers": speed.peers,
    "size": speed.program_sizes,
    "cases": measured.cases,
    "measured": measured.data_sets,
    "instruments": instruments.accuracy,
    "situations": instruments.situations,
    "still": simulated.still,
    "moving": simulated.moving,
    "detectors": simulated.detectors,
    "additions": simulated.additions,
    "laboratory": simulated.imperfections,
}
EARLIER = Path(__file__).with_name("0.3.0.json")


def cells(figures):
    return "  ".join(f"{name} {value:.3g}" for name, value in figures.items())


def main(parts=tuple(PARTS), keep=None):
    """Each row is this run's figures, and under them those of release 0.3.0."""
    earlier = json.loads(EARLIER.read_text()) if EARLIER.exists() else {}
    table, start = json.loads(keep.read_text()) if keep and keep.exists() else {}, time.monotonic()
    for part in parts:
        print(f"\n{PARTS[part].__doc__.splitlines()[0]}")
        for label, figures in PARTS[part]():
            table[label] = {name: float(f"{value:.4g}") for name, value in figures.items()}
            print(f"  {label:44}{cells(table[label])}", flush=True)
            if label in earlier:
                print(f"  {'0.3.0':>42}  {cells(earlier[label])}")
            if keep:
                rows = (f"{json.dumps(label)}: {json.dumps(row)}" for label, row in table.items())
                keep.write_text("{\n" + ",\n".join(rows) + "\n}\n")
        jax.clear_caches()  # each program holds memory maps, and a process has only so many
    print(f"\n{(time.monotonic() - start) / 60:.1f} minutes")
