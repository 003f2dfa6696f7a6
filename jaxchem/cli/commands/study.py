"""The command `study`."""

import inspect
from argparse import Namespace
from collections.abc import Callable

from ...io.progress import stage
from ...io.writing import as_csv
from ...studies.study import study as run_study
from ...studies.twins import TWINS
from .. import specs
from ..output import Invocation, Printout, require_free, text_table, write


def study(options: Namespace, invocation: Invocation) -> Printout:
    twin, kept = TWINS[options.twin], [options.checkpoint] * bool(options.checkpoint)
    require_free([options.out] * bool(options.out), options, kept)
    methods = {text: specs.method_from(text) for text in options.method or ()}
    with stage("compiling, then simulating"):
        table = run_study(
            twin.simulator,
            methods or twin.method,
            dict(_condition(text, twin.simulator) for text in options.vary),
            replicates=options.replicates,
            key=options.seed,
            preprocess=twin.preprocess,
            interferents=options.interferents,
            checkpoint=options.checkpoint,
        )
    rows = list(zip(*(column.tolist() for column in table.values()), strict=True))
    if options.out is not None:
        write({options.out: as_csv([list(table), *rows])})
    title = f"Simulated {twin.about}, {options.replicates} replicates. mce: Monte Carlo error."
    return Printout(f"{title}\n{text_table(list(table), rows)}")


def _condition(text: str, simulator: Callable[..., object]) -> tuple[str, list[object]]:
    name, _, values = text.partition("=")
    parameters = dict(list(inspect.signature(simulator).parameters.items())[1:])
    if name not in parameters or not values:
        raise ValueError(
            f'--vary takes NAME=VALUES with one of {", ".join(parameters)}, not "{text}"'
        )
    try:
        return name, [type(parameters[name].default)(value) for value in values.split(",")]
    except ValueError:
        raise ValueError(
            f'--vary {name} takes values like {parameters[name].default}: "{text}"'
        ) from None
