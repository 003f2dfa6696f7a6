import argparse
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import nullcontext

import jax
import numpy as np
from jaxchem_kernels import batching

from jaxchem.core.validation import in_precision

from ..timing import timed, typical
from .cases import DISTINCT, batches, batches_of_fits, single_fits

COLUMNS = "first call, s", "from the host, /s", "on the device, /s", "off the CPU"


def reference(make):
    """The case, and its answer on the CPU in float64."""
    with jax.default_device(jax.local_devices(backend="cpu")[0]):
        case = make()
        return jax.device_get((case._replace(run=None), case.run(case.shared, case.data))), case.run


def row(case, expected, dtype, quick):
    """Its figures, and whether it agrees with the CPU. A rate counts samples, or else calls."""
    count = case.samples and (DISTINCT if quick else case.samples)
    host = jax.tree.map(lambda x: np.asarray(x, dtype), case.data)
    host = np.resize(host, (count, *host.shape[1:])) if count else host
    shared = case.shared
    if not isinstance(shared, int):
        shared = in_precision(shared, dtype)
    data = jax.device_put(host)
    first, found = timed(lambda: case.run(shared, data))
    values, status = (np.asarray(x)[:DISTINCT] if count else np.asarray(x) for x in found)
    off = np.max(np.abs(values - expected[0])) / np.max(np.abs(expected[0]))
    agrees = off <= case.tolerated and np.array_equal(status, expected[1])
    figures = f"{first:{len(COLUMNS[0]) + 2}.1f}"
    if isinstance(shared, int):  # each call of a study compiles its simulator, so once is enough
        return f"{figures}{'':19}{shared / first:19,.1f}{off:13.0e}", agrees
    calls = lambda: jax.device_get(case.run(shared, host)), lambda: case.run(shared, data)
    for call in calls:
        timed(call)
        figures += f"{max(count, 1) / typical(call, 0.01 if quick else 0.5)[0]:19,.0f}"
    return f"{figures}{off:13.0e}", agrees


def main():
    parser = argparse.ArgumentParser(
        prog="python -m bench.gpu", description=sys.modules[__package__].__doc__
    )
    parser.add_argument("words", nargs="*", help="run only the rows whose label holds one of these")
    parser.add_argument("--quick", action="store_true", help="few small cases, for a CPU")
    parser.add_argument("--float64", action="store_true", help="in place of float32")
    parser.add_argument("--minutes", type=float, default=6.5, help="after which no row begins")
    options, start, device = parser.parse_args(), time.monotonic(), jax.local_devices()[0]
    jax.config.update("jax_disable_most_optimizations", options.quick)
    dtype = np.float64 if options.float64 else np.float32
    cases = batches(options.quick) | batches_of_fits(options.quick)
    cases |= {} if options.quick else single_fits()
    cases = {k: v for k, v in cases.items() if any(word in k for word in options.words or [""])}
    if not cases:
        parser.error(f"no row's label holds any of {options.words}")
    print(f"JAX {jax.__version__} on {device.device_kind}, in {dtype.__name__}")
    if device.platform == "cpu":
        print(
            "There is no accelerator, so the CPU runs its programs. The rates say nothing of one."
        )
    print(f"{'':26}" + "".join(f"  {column}" for column in COLUMNS), flush=True)

    sound, pool = True, ThreadPoolExecutor(1 if options.quick else 4)
    answers = {label: pool.submit(reference, make) for label, make in cases.items()}
    for label, answer in answers.items():
        if time.monotonic() > start + 60 * options.minutes:
            answer.cancel()
            print(f"{label:26}  not run in the time: name it, or raise --minutes", flush=True)
            continue
        scope = batching.within(batching.Capacity()) if device.platform == "cpu" else nullcontext()
        try:
            (case, expected), run = answer.result()
            with scope:
                figures, agrees = row(case._replace(run=run), expected, dtype, options.quick)
            figures += "  ok" if agrees else "  DIFFERS"
        except (jax.errors.JaxRuntimeError, NotImplementedError) as error:
            figures, agrees = f"  FAILED: {str(error).splitlines()[0]}", False
        print(f"{label:26}{figures}", flush=True)
        sound &= agrees
    print(f"{(time.monotonic() - start) / 60:.1f} minutes")
    return not sound


if __name__ == "__main__":
    sys.exit(main())
