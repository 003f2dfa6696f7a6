"""Write simulated HPLC-DAD exports and their sheet: python exports.py FOLDER

Two overlapping analytes move from run to run, on a rising baseline. The runs are listed with what
they truly hold, so that the results can be checked.
"""

import sys
from pathlib import Path

import numpy as np

MINUTES, NM = np.arange(0, 3, 0.01), np.arange(220, 340, 3)
# Retention time, and bands as (nm, width, mAU for each mg/L).
COMPOUNDS = [
    (1.40, [(232, 12, 8), (274, 13, 6)]),  # A
    (1.54, [(225, 10, 6), (252, 12, 9), (300, 14, 3)]),  # B
    (1.47, [(240, 14, 7), (288, 16, 8)]),  # an interferent between them
]
# Name, role, and the mg/L of each compound.
RUNS = [
    ("blank 1", "blank", 0, 0, 0),
    ("blank 2", "blank", 0, 0, 0),
    ("standard 1", "standard", 2, 0, 0),
    ("standard 2", "standard", 4, 0, 0),
    ("standard 3", "standard", 7, 0, 0),
    ("standard 4", "standard", 10, 0, 0),
    ("standard 5", "standard", 0, 2, 0),
    ("standard 6", "standard", 0, 4, 0),
    ("standard 7", "standard", 0, 7, 0),
    ("standard 8", "standard", 0, 10, 0),
    ("standard 9", "standard", 5, 5, 0),
    ("check 1", "test", 3, 6, 0),
    ("check 2", "test", 8, 2.5, 5),
    ("sample 1", "unknown", 6.2, 3.4, 7),
    ("sample 2", "unknown", 1.5, 8.1, 4),
    ("sample 3", "unknown", 4.4, 0, 6),
]
MISLABELLED = {"standard 3": (5, 0)}  # what the sheet says instead


def run(amounts, rng):
    """A run as (times, wavelengths), in mAU."""
    signal, late = np.outer(MINUTES, 8 * np.exp((220 - NM) / 40)), rng.normal(0, 0.015)
    for amount, (time, bands) in zip(amounts, COMPOUNDS, strict=True):
        peak = np.exp(-0.5 * ((MINUTES - time - late) / 0.035) ** 2)
        spectrum = sum(top * np.exp(-0.5 * ((NM - nm) / width) ** 2) for nm, width, top in bands)
        signal += amount * rng.normal(1, 0.003) * np.outer(peak, spectrum)
    return signal + rng.normal(0, 0.2, signal.shape)


def write(folder):
    (folder / "runs").mkdir(parents=True)
    rng, sheet = np.random.default_rng(0), ["sample,role,file,A,B"]
    header = ",".join(["time (min)", *(f"{nm} nm" for nm in NM)])
    for name, role, *amounts in RUNS:
        file = f"runs/{name.replace(' ', '-')}.csv"
        table = np.column_stack([MINUTES, run(amounts, rng)])
        np.savetxt(folder / file, table, "%.3f", ",", header=header, comments="")
        a, b = MISLABELLED.get(name, amounts[:2]) if role in ("standard", "test") else ("", "")
        sheet.append(f"{name},{role},{file},{a},{b}")
    (folder / "sheet.csv").write_text("\n".join(["# Simulated HPLC-DAD runs", *sheet, ""]))


if __name__ == "__main__":
    write(Path(sys.argv[1]))
