"""`--internal-standard`: a column of the sheet that is no analyte."""

import warnings
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ...calibration.model import Model
from ...core.method import Prediction
from ...io.sheet import Sheet


class Added(NamedTuple):
    """The model takes every run to hold the `usual` amount, and `factors` correct for that."""

    name: str
    usual: float
    factors: np.ndarray  # for each row of the sheet: its amount over the usual

    def scaled(self, prediction: Prediction, rows: np.ndarray) -> Prediction:
        powers = dict.fromkeys(["concentrations", "std", "lod", "loq"], 1)
        powers |= dict.fromkeys(["sensitivity", "analytical_sensitivity"], -1)
        factors = self.factors[rows, None]
        return prediction._replace(
            **{n: getattr(prediction, n) * factors**p for n, p in powers.items()}
        )


def without_internal_standard(
    sheet: Sheet, name: str | None, usual: float | None = None
) -> tuple[Sheet, Added | None]:
    """The sheet without that column, whose values say nothing of a row's role."""
    if name is None:
        return sheet, None
    if (column := _column(sheet, name)) is None:
        choices = ", ".join(sheet.analytes)
        raise ValueError(
            f'the sheet has no column "{name}" for the internal standard; it has {choices}'
        )
    name, amounts, Y = (
        sheet.analytes[column],
        sheet.Y[:, column],
        np.delete(sheet.Y, column, axis=1),
    )
    roles = np.array(sheet.roles, object)
    roles[(roles == "standard") & np.isnan(Y).all(axis=1)] = "unknown"
    # Subtracting a blank that holds it would spoil every run; it is a standard of no analyte.
    spiked = (roles == "blank") & (amounts > 0)
    roles[spiked], Y[spiked] = "standard", 0
    if (lacking := np.flatnonzero(~(amounts > 0) & (roles != "blank"))).size:
        raise ValueError(f'"{sheet.names[lacking[0]]}" needs an amount of "{name}" above zero')
    if usual is None:
        if not Y.size:
            raise ValueError(f'the sheet has no analyte beside the internal standard "{name}"')
        usual = float(np.median(amounts[roles == "standard"])) if "standard" in roles else 1.0
    analytes = tuple(column_name for column_name in sheet.analytes if column_name != name)
    return replace(sheet, roles=tuple(roles), analytes=analytes, Y=Y), Added(
        name, usual, amounts / usual
    )


def as_calibrated(sheet: Sheet, model: Model) -> tuple[Sheet, Added | None]:
    """Samples for a saved model, which may have an internal standard."""
    if model._internal is None:
        return sheet, None
    name, usual = model._internal
    if _column(sheet, name) is None:
        warnings.warn(f'each sample is taken to hold {usual:g} of "{name}"', stacklevel=1)
        return sheet, None
    return without_internal_standard(sheet, name, usual)


def _column(sheet: Sheet, name: str) -> int | None:
    names = [column_name.casefold() for column_name in sheet.analytes]
    return names.index(name.casefold()) if name.casefold() in names else None
