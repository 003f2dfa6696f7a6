"""The measured data, where they are present."""

from pathlib import Path

import numpy as np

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
