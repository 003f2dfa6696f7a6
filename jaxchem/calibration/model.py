"""What `calibrate` gives."""

from jax import Array
from jaxtyping import PyTree

from ..core.batch_lines import Labels
from ..core.frozen import Frozen, static
from ..core.grids import Axes
from ..core.method import Method
from ..preprocess.steps import Step
from ..separation.moving.motion import Motion
from ..uncertainty.by_gradient import GradientErrors
from ..uncertainty.levels import Weights
from ..uncertainty.outliers import StandardsReport


class Model(Frozen):
    """The result of `calibrate`: all that `predict` needs."""

    method: Method  #: with the choices that it made filled in
    preprocess: tuple[Step, ...]  #: as fitted on the standards
    fit: PyTree  #: what the method learned
    status: Array
    standards: StandardsReport | None  #: None in a model from release 0.1.0
    sample_shape: tuple[int, ...] = static()
    batches: Labels = static()
    analytes: tuple[str, ...] = static()  #: empty where they have no names
    axes: Axes  #: of a sample as measured; empty where the standards had none
    axis_names: tuple[str, ...] = static()
    _channels: tuple[str, ...] = static()  # a table's column names
    _missing: bool | None = static()  # whether the standards had missing cells
    _reference_error: Array  # (analytes,)
    _by_gradient: GradientErrors | None  # for a method with no closed forms for its errors
    _weights: Weights | None  # by which samples and the fit are multiplied to predict
    _motion: Motion | None  # where peaks may move
    _internal: tuple[str, float] | None = static()  # an internal standard, and its usual amount
