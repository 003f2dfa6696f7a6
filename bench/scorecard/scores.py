"""What every row of accuracy says."""

import numpy as np


def scores(results, tolerance):
    """Of (prediction, true concentrations) pairs. All but `rms` are in %.

    A sample is right if each analyte is within the `tolerance`. It is silently wrong if it is not,
    and has no flag; `unwarned` are those of them that are also off by over 3 `std`. A false flag is
    one on a right sample, and `moved` are those with a shift.
    """
    errors, covered, right, far, flagged, moved = [], [], [], [], [], []
    for found, true in results:
        error = np.abs(np.asarray(found.concentrations) - true)
        errors += error.ravel().tolist()
        covered += (error <= 1.96 * np.asarray(found.std)).ravel().tolist()
        right += np.all(error < tolerance, axis=1).tolist()
        far += np.any(error > np.fmax(tolerance, 3 * np.asarray(found.std)), axis=1).tolist()
        flagged += (np.asarray(found.status) != 0).tolist()
        moved += np.any(0 * error if found.shifts is None else found.shifts, axis=1).tolist()
    right, flagged = np.array(right), np.array(flagged)
    shares = {
        "right": right,
        "silent": ~right & ~flagged,
        "unwarned": far & ~flagged,
        "false": right & flagged,
        "covered": covered,
        "moved": moved,
    }
    rms = np.sqrt(np.nanmean(np.square(errors)))
    return {"rms": rms, **{name: 100 * np.mean(values) for name, values in shares.items()}}
