"""`python -m bench.devices`: the counts that docs/devices.md gives."""

import jax

import jaxchem as jc
from jaxchem.core.validation import Complete

from .counter import Counts, count

SAMPLES = 256


def row(label, function, *arguments):
    print(f"{label:30}" + "".join(f"{n:14,}" for n in count(function, *arguments)), flush=True)


def main():
    print(f"{'':30}" + "".join(f"{name.replace('_', ' '):>14}" for name in Counts._fields))
    data = jax.device_get(jc.simulate.drinks(samples=SAMPLES))
    model = jc.calibrate(jc.BLLS(2), data.X_cal, data.Y_cal)
    for label, options in ("count given", {"interferents": 2, "shifts": False}), ("defaults", {}):
        row(f"RBL, {label}", lambda X, o=options: jc.predict(model, Complete(X), **o), data.X)
    row("the same, if cells may be NaN", lambda X: jc.predict(model, X), data.X)
    moving = jax.device_get(jc.simulate.lc_dad(samples=SAMPLES))
    aligned = jc.calibrate(jc.BLLS(), moving.X_cal, moving.Y_cal)
    row("RBL, moving peaks", lambda X: jc.predict(aligned, Complete(X)), moving.X)
    run = jc.simulate.lc_dad().X[0]
    for rules in [jc.NonNegative()], [jc.NonNegative(), jc.Unimodal()]:
        label = f"mcr_als, {type(rules[-1]).__name__}"
        row(label, lambda data, rules=rules: jc.mcr_als(data, 3, on_concentrations=rules), run)


if __name__ == "__main__":
    main()
