"""The protocol that every calibration method follows."""

import dataclasses
from typing import Any, ClassVar, NamedTuple, Self

import jax
import numpy as np
from jax import Array
from jaxtyping import PyTree

from .frozen import Frozen, keyword, static
from .status import Evidence, Status, sentence

_MOST_EXPLAINED = 5  # flagged samples in a `repr`


class Context(Frozen):
    """What a method is told about the samples, besides their signals."""

    batch: Array | None = None  #: (samples, batches) whether each sample is in each batch
    missing: bool | None = static(default=None)  #: whether a cell is NaN; None if not known
    ph: Array | None = keyword(default=None)  #: (samples, rows)
    index: Array | None = keyword(default=None)  #: in a fold, each sample's place among all
    pure: Array | None = keyword(default=None)  #: in `fit`, a run of each component alone
    present: Array | None = keyword(default=None)  #: in `predict`, (samples, interferents)
    blanks: Array | None = keyword(default=None)  #: in `fit`, replicates that show the noise
    _treated_noise: Array | None = keyword(default=None)  # in `fit`: white noise, preprocessed
    _measured: Array | None = keyword(default=None)  # in `fit`: before steps that mix the noise
    #: in `predict`, the interferents' rank in each mode, or with `auto` the most to try
    ranks: tuple[int, ...] = static(default=(), kw_only=True)
    auto: bool = static(default=False, kw_only=True)
    _errors: bool = static(default=False, kw_only=True)  # in `predict`: whether they are wanted
    _residuals: bool = static(default=False, kw_only=True)  # and whether each cell's residual is
    _coloured: bool = static(default=False, kw_only=True)  # whether preprocessing mixed the noise
    _used: Array | None = keyword(default=None)  # how many samples there are before the padding
    _holes: bool = static(default=False, kw_only=True)  # whether the standards may have had gaps
    _motion: Any = keyword(default=None)  # in `predict`: the peaks that may move
    _modes: tuple[int, ...] = static(default=(), kw_only=True)  # whose fits the program holds
    _moved: bool | None = static(default=None, kw_only=True)  # whether the standards do, if known


class Compounds(NamedTuple):
    """What a method takes the standards to hold. It sets array shapes."""

    species: tuple[int, ...]  # the terms of each analyte
    unlisted: int  # the most compounds beside them
    windows: tuple[tuple[int, ...], ...] = ()  # for each mode, the lengths of its pieces
    internal: bool = False  # whether every run also holds an internal standard, in one amount
    modes: tuple[int, ...] | None = None  # those whose fit the program holds; None for all


class Budget(NamedTuple):
    """A method's closed forms for its errors, each (samples, analytes)."""

    noise_gain: Array  # ‖∂ŷ/∂x‖
    alone: Array  # the same, were the analyte the only compound
    misfit: Array  # the error from what the model does not fit, or leaves open
    influence: Any  # ∂ŷ/∂x itself, (samples, analytes, ...), if the noise is coloured
    position: Any = None  # among the standards, (samples, analytes, terms); squared, the leverage
    extra: Array | None = None  # leverage from what the standards did not hold
    inherited: Array | None = (
        None  # how much of the standards' noise reaches the result, if not all
    )
    shrinkage: Array | None = None  # like `position`: the result's bias for each unit of that
    of_blank: tuple[Array, Array] | None = None  # `noise_gain` and `misfit` without the analyte
    too_high: Array | None = None  # by how much a blank may read so, beyond its scatter


class Prediction(Frozen):
    """The result of `predict`. The first axis is the sample. What a method lacks is None.

    The fields from `std` to `out_of_range` are (samples, analytes).
    """

    concentrations: Array  #: (samples, analytes)
    residual: Array  #: (samples,) the deviation of what the model leaves, s_u
    status: Array  #: (samples,)
    std: Array | None = keyword(default=None)  #: ±1.96 of it is a 95 % interval
    sensitivity: Array | None = keyword(default=None)  #: signal for each unit of concentration
    analytical_sensitivity: Array | None = keyword(default=None)  #: sensitivity over noise
    selectivity: Array | None = keyword(default=None)  #: its share of the analyte's alone
    lod: Array | None = keyword(default=None)  #: twice the decision limit
    loq: Array | None = keyword(default=None)  #: 10 standard errors of a blank
    out_of_range: Array | None = keyword(default=None)  #: beyond the standards' concentrations
    feasible_range: Array | None = keyword(default=None)  #: (samples, analytes, 2) by `MCR`
    interferents: Array | None = keyword(default=None)  #: how many were modelled
    trial_residuals: Array | None = keyword(default=None)  #: with 0 (s_p), 1, ...; NaN if not tried
    interferent_profiles: tuple[Array, ...] | None = keyword(default=None)  #: (points, rank) a mode
    interferent_core: Array | None = keyword(default=None)  #: the weight of each combination
    species: Array | None = keyword(default=None)  #: by each species, from `BLLS`
    pka: Array | None = keyword(default=None)  #: analyte by analyte; NaN where absent
    shifts: Array | None = keyword(default=None)  #: (samples, analytes) how late, in points
    analyte_status: Array | None = keyword(default=None)  #: (samples, analytes)
    saturated: Array | None = keyword(default=None)  #: (samples,) cells left out as clipped
    _budget: Any = keyword(default=None)
    _lacked: Array | None = keyword(default=None)  # a mode whose fit it needs; see `Separation`
    _residuals: Array | None = keyword(default=None)  # shaped as the samples, if asked for
    _evidence: Evidence | None = keyword(default=None)

    def reason(self, sample: int, analyte: int | None = None) -> str:
        """Why a sample or one of its results is flagged, and what to try. Empty if it is not."""
        status = int(np.asarray(self.status)[sample])
        if self.analyte_status is not None:
            each = np.asarray(self.analyte_status)[sample]
            analyte = int(np.argmax(each == status)) if analyte is None else analyte
            status = int(each[analyte])
        evidence = jax.tree.map(lambda values: np.asarray(values)[sample], self._evidence)
        return sentence(status, evidence, analyte or 0)

    def __repr__(self) -> str:
        if isinstance(self.status, jax.core.Tracer) or np.ndim(self.status) != 1:
            return super().__repr__()
        flagged = np.flatnonzero(self.status).tolist()
        lines = [
            f"sample {i} is {Status(int(self.status[i])).name}: {self.reason(i)}"
            for i in flagged[:_MOST_EXPLAINED]
        ]
        if len(flagged) > len(lines):
            lines.append(f"and {len(flagged) - len(lines)} more: see reason(sample)")
        return "\n  ".join([super().__repr__(), *lines])


# The names of the fields go with it, so that a process without jaxchem can give it another type.
jax.export.register_pytree_node_serialization(
    Prediction,
    serialized_name="jaxchem.Prediction",
    serialize_auxdata=lambda _: " ".join(f.name for f in dataclasses.fields(Prediction)).encode(),
    deserialize_auxdata=lambda names: names.decode().split(),
    from_children=lambda names, values: Prediction(**dict(zip(names, values, strict=True))),
)
jax.export.register_namedtuple_serialization(Evidence, serialized_name="jaxchem.Evidence")


class Method(Frozen):
    """A way to calibrate. To write one, define `fit` and `predict` with `jax.numpy`."""

    facts: ClassVar[tuple[str, ...]] = ()
    """The arguments about samples that the method takes, such as "batch"."""

    # Additive models describe the signal itself, so a subtracted mean would break them.
    _additive: ClassVar[bool] = False
    _iterative: ClassVar[bool] = True  # whether its fit runs long enough to be worth optimising

    def fit(self, X: Array, Y: Array, context: Context) -> PyTree:
        """Learn any pytree from the standards X (samples, ...) and Y (samples, analytes).

        Its `status`, if it has one, is the model's.
        """
        raise NotImplementedError(f"{type(self).__name__} must define fit(X, Y, context)")

    def predict(self, fit: PyTree, X: Array, context: Context) -> Prediction:
        """Predict each sample of `X` (samples, ...), without regard to the others."""
        raise NotImplementedError(f"{type(self).__name__} must define predict(fit, X, context)")

    def _settle(self, X: Array, Y: Array, context: Context) -> Self:
        """Check the standards and fill in the options that set array shapes, outside `jit`."""
        return self

    def _with_species(self, X: Array, Y: Array, context: Context) -> Self:
        """As `_settle`, for what must be counted before the standards are aligned."""
        return self

    def _compounds(self, analytes: int) -> Compounds | None:
        """What the standards hold, for a method that needs each peak to stay in its place."""
        return None

    def _weighable(self, modes: int) -> tuple[int, ...]:
        """The modes of a sample whose points may be weighted for their noise."""
        return ()

    def _rescaled(self, fit: PyTree, weights: Any) -> PyTree:
        """The fit with what users read of it times the `Weights` of one mode.

        A fit to weighted standards is kept in the units of the measured ones.
        """
        raise NotImplementedError

    def _comparable(self, fit: PyTree, X: Array, context: Context) -> Array:
        """The standards in a form that is linear in their concentrations, with their residuals."""
        return X

    def _trim(self, fit: PyTree) -> PyTree:
        """The same fit without padding, where its values are known."""
        return fit
