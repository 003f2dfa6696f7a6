"""For each imperfection, the shares of results that are right, silently wrong, or flagged for
nothing. Each row is a study."""

import jax.numpy as jnp

import jaxchem as jc

from ..accuracy.report import show
from .laboratory import laboratory

IMPERFECTIONS = {
    "none": {},
    "amounts 0.5 % off": {"preparation": 0.005},
    "proportional noise": {"proportional": 1.0},
    "correlated noise": {"correlated": 1.0},
    "an interferent near the noise": {"interferent": 0.007},
    "a background in every run": {"background": 0.2},
    "analytes 1000 to 1": {"ratio": 1000.0, "noise": 0.05, "interferent": 100.0},
    "samples five times the range": {"beyond": 5.0},
    "samples quenched by up to 15 %": {"quenched": 0.15},
    "a typo of 30 %": {"typo": 0.3},
    "two standards swapped": {"swap": 1.0},
    "a spike in a standard": {"spike": 1.0},
    "a standard 8 times as noisy": {"noisy": 8.0},
}
COLUMNS = "right_rate", "wrong_unflagged_rate", "right_flagged_rate", "coverage"


def shares(method, replicates=40):
    """In %, by imperfection. All go into one study, so that it compiles once."""
    defaults = laboratory.__kwdefaults__
    dials = {name for dials in IMPERFECTIONS.values() for name in dials}
    settings = {
        dial: [own.get(dial, defaults[dial]) for own in IMPERFECTIONS.values()] for dial in dials
    }

    def simulator(key, row):
        return laboratory(key, **{d: jnp.array(v)[jnp.int32(row)] for d, v in settings.items()})

    rows = [float(row) for row in range(len(IMPERFECTIONS))]
    table = jc.study(simulator, method, {"row": rows}, replicates=replicates)
    columns = [100 * table[name].reshape(len(rows), -1).mean(axis=1) for name in COLUMNS]
    return dict(zip(IMPERFECTIONS, zip(*columns, strict=True), strict=True))


def main():
    print("\nBLLS() (simulated, 40 × 10 samples): right, wrong unflagged, right flagged, covered %")
    for name, figures in shares(jc.BLLS()).items():
        show(name, figures)
