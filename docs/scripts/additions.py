"""Write simulated fluorescence exports with standard additions: python additions.py FOLDER

The serum takes 30 % of the drug's response, and fluoresces itself.
"""

import sys
from pathlib import Path

import numpy as np

EMISSION, EXCITATION = np.arange(400, 500, 4), np.arange(280, 360, 5)
IN_SERUM = 2.0  # mg/L of the drug
SAMPLE, STOCK = 2.0, 50.0  # mL of serum in each aliquot, and mg/L in the spiking solution


def landscape(emission, excitation):
    rows = np.exp(-0.5 * ((EMISSION - emission) / 14) ** 2)
    return np.outer(rows, np.exp(-0.5 * ((EXCITATION - excitation) / 12) ** 2))


def write(folder):
    (folder / "runs").mkdir(parents=True)
    rng, sheet = np.random.default_rng(0), ["sample,role,file,drug,dilution"]
    drug, serum = 100 * landscape(445, 315), 300 * landscape(470, 335)

    def add(name, role, signal, amount="", dilution=""):
        file = f"runs/{len(sheet)}.csv"
        table = np.column_stack([EMISSION, signal + rng.normal(0, 1, signal.shape)])
        header = ",".join(["emission (nm)", *map(str, EXCITATION)])
        np.savetxt(folder / file, table, "%.2f", ",", header=header, comments="")
        sheet.append(f"{name},{role},{file},{amount},{dilution}")

    for level in range(1, 6):
        add(f"standard {level}", "standard", level * drug, level)
    add("serum", "unknown", 0.7 * IN_SERUM * drug + serum)
    for spike in 0.04, 0.08, 0.12, 0.16:  # mL
        added, dilution = STOCK * spike / (SAMPLE + spike), (SAMPLE + spike) / SAMPLE
        signal = 0.7 * (IN_SERUM / dilution + added) * drug + serum / dilution
        add("serum", "addition", signal, f"{added:.3f}", f"{dilution:.2f}")
    (folder / "sheet.csv").write_text("\n".join(["# Simulated fluorescence", *sheet, ""]))


if __name__ == "__main__":
    write(Path(sys.argv[1]))
