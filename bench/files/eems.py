"""`python -m bench.files.eems`: first commands on simulated matrices of an Aqualog's size."""

import sys
import tempfile
from pathlib import Path

import jax
import numpy as np

import jaxchem as jc

from ..scorecard.speed import import_time
from ..startup import run
from ..timing import timed

STANDARDS = 12


def write(folder, files):
    options = {"shape": (500, 106), "analytes": 3, "standards": STANDARDS, "overlap": 0.4}
    data = jax.device_get(jc.simulate.mixtures(samples=files - STANDARDS, **options))
    rows, header = ["file,A,B,C"], "Em/Ex," + ",".join(f"{nm:.2f}" for nm in data.axes[1])
    for index, x in enumerate([*data.X_cal, *data.X]):
        table = np.c_[data.axes[0], x]
        np.savetxt(folder / f"{index}.csv", table, "%.6g", ",", header=header, comments="")
        amounts = map(str, data.Y_cal[index]) if index < STANDARDS else [""] * 3
        rows.append(",".join([f"{index}.csv", *amounts]))
    (folder / "sheet.csv").write_text("\n".join(rows))


def main(files=38):
    importing = import_time()
    with tempfile.TemporaryDirectory() as name:
        write(folder := Path(name), files)
        for command, *options in ["quantify"], ["resolve", "--method", "parafac"]:
            words = command, folder / "sheet.csv", *options, "-o", folder / command
            seconds = timed(lambda w=words: run("-m", "jaxchem", *w, XDG_CACHE_HOME=name))[0]
            print(
                f"{command} on {files}: {seconds:.0f} s, {seconds / importing:.0f} imports of JAX"
            )


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
