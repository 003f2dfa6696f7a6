"""The measured data, where they are present."""

from pathlib import Path

import numpy as np
from scipy.interpolate import CubicSpline

import jaxchem as jc

DATA = Path(__file__).resolve().parents[2] / "shared" / "data"


def measured(name):
    path = DATA / name / "data.npz"
    print(f"\n{name} (measured)" + ("" if path.exists() else f": not found in {DATA}"))
    return dict(np.load(path)) if path.exists() else None


def dorrit(data):
    """X and Y of the samples that the file includes, from 250 to 480 nm, with scatter masked."""
    emission = (data["emission_nm"] >= 250) & (data["emission_nm"] <= 480)
    samples, excitation = data["include_sample"], data["include_excitation"]
    axes = data["emission_nm"][emission], data["excitation_nm"][excitation]
    mask = jc.preprocess.MaskScatter(*axes, rayleigh=15)
    return mask(data["X"][np.ix_(samples, emission, excitation)]), data["Y"][samples]


def olive_oils(data):
    """For each brand: the other brands as standards, then its own X and Y. Scatter is masked."""
    emission, excitation = data["emission_nm"][:, None], data["excitation_nm"][None]
    scatter = (emission < excitation + 15) | (np.abs(emission - 2 * excitation) < 15)
    X, Y = np.where(scatter, np.nan, data["X"].astype(float)), data["y"][:, None].astype(float)
    for brand in np.unique(data["brand"]):
        own = data["brand"] == brand
        yield str(brand), (X[~own], Y[~own], X[own], Y[own])


class Aldehydes:
    """The rows of `knoevenagel-hplc-dad`. Row 2 is a wrong vial, and is left out."""

    standards = np.arange(15, 27)
    reactions = np.r_[29:34, 36:46]
    tests = np.r_[1, 3:13, reactions]


def cropped_aldehydes(data):
    """The runs on one grid from 0.86 to 0.97 min and 220 to 400 nm, less their series' blanks."""
    time, kept = np.arange(0.86, 0.97, 0.0015), (data["nm"] >= 220) & (data["nm"] <= 400)
    runs = zip(data["time_min"], data["X"][..., kept], strict=True)
    X = np.array([CubicSpline(own, run)(time) for own, run in runs])
    for series in set(data["series"]):
        own = data["series"] == series
        X[own] -= X[own & (data["role"] == "blank")].mean(axis=0)
    return X


def write_aldehydes(data, folder):
    """Whole runs as ChemStation exports them, and a sheet. Returns the sheet's path."""
    rows = [",".join(["file", "role", *(f'"{name}"' for name in data["analytes"])])]
    blanks = np.flatnonzero(data["role"] == "blank")
    for role, own in (
        ("standard", Aldehydes.standards),
        ("test", Aldehydes.tests),
        ("blank", blanks),
    ):
        for row in own:
            header = "," + ",".join(f"{nm:.5f}" for nm in data["nm"])
            table = np.column_stack([data["time_min"][row], data["X"][row]])
            with open(folder / f"{row}.csv", "w", encoding="utf-16", newline="\r\n") as file:
                np.savetxt(file, table, "%.6f", ",", header=header, comments="")
            rows.append(",".join([f"{row}.csv", role, *map(str, data["Y"][row])]))
    (folder / "sheet.csv").write_text("\n".join(rows))
    return folder / "sheet.csv"


def write_traces(time, X, columns, folder):
    """A file for each run, and a sheet with these columns. Returns the sheet's path."""
    for row, x in enumerate(X):
        header = (
            "time,signal" if x.ndim == 1 else "," + ",".join(map(str, 200 + np.arange(x.shape[1])))
        )
        np.savetxt(
            folder / f"{row}.csv",
            np.column_stack([time, x]),
            "%.9g",
            ",",
            header=header,
            comments="",
        )
    columns = {"file": [f"{row}.csv" for row in range(len(X))], **columns}
    rows = [list(columns), *zip(*columns.values(), strict=True)]
    (folder / "sheet.csv").write_text("\n".join(",".join(map(str, row)) for row in rows))
    return folder / "sheet.csv"
