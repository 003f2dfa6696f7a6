"""A whole analysis of simulated data."""

import numpy as np

from .. import merit, preprocess, simulate
from .._status import Status
from ..calibration.mcr import MCR
from ..calibration.model import calibrate, predict


def demo(seed: int) -> int:
    data = simulate.biodiesel(seed)
    assert data.batch is not None
    print(
        f"Simulated NIR spectra of biodiesel in diesel: {len(data.X_cal)} standards, two batches."
    )
    print("MCR-ALS with the correlation constraint and one line a batch.\n")
    steps = [preprocess.Offset(), preprocess.MSC()]
    model = calibrate(MCR(2), data.X_cal, data.Y_cal, preprocess=steps, batch=data.batch_cal)
    found = predict(model, data.X, batch=data.batch)
    true, values, status = map(np.asarray, (data.Y[:, 0], found.concentrations[:, 0], found.status))
    print("sample  batch   true  found  status   (% v/v)")
    for i, batch in enumerate(data.batch):
        print(f"{i + 1:6}  {batch:5} {true[i]:6.2f} {values[i]:6.2f}  {Status(status[i]).name}")
    error = merit.relative_error(true, values)
    print(f"\nRMSEP {merit.rmsep(true, values):.2f} % v/v, relative error {error:.1f} %")
    return int(status.any())
