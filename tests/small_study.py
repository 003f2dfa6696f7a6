"""A quick study, which tests also run as a program: `small_study.py OUT [CHECKPOINT]`."""

import json
import os
import signal
import sys
from functools import partial
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
from jaxlib import _jax

import jaxchem as jc

SPECTRUM, LEVELS, TRUE = np.hanning(30), np.linspace(0.2, 1, 8), np.array([0.3, 0.6, 0.9])


def simulator(key, noise=0.01, gain=1.0):
    standards, samples = (
        np.outer(y, SPECTRUM) + noise * jax.random.normal(own, (len(y), 30))
        for y, own in zip((LEVELS, TRUE), jax.random.split(key), strict=True)
    )
    return standards, LEVELS, gain * samples, TRUE


def known_spectrum(data):
    found = data.X @ SPECTRUM / (SPECTRUM @ SPECTRUM)
    return jc.Prediction(found[:, None], jnp.zeros(3), jnp.zeros(3, int))


def run(simulator=simulator, methods=(jc.UPLS(1), known_spectrum), **options):  # noqa: B008
    options = {"replicates": 50, **options}
    return jc.study(simulator, methods, {"noise": [0.01, 0.02], "gain": [1, 1.1]}, **options)


def die_after(saves):
    from jaxchem.io.saved import checkpoint

    write, count = checkpoint.write, iter(range(saves, -1, -1))

    def write_then_die(*arguments):
        write(*arguments)
        if not next(count):
            os.kill(os.getpid(), signal.SIGKILL)

    checkpoint.write = write_then_die
    sys.modules["jaxchem.studies.study"]._SECONDS_BETWEEN_CHECKPOINTS = 0


def sharded_prediction():
    """Twelve samples, of which each device holds its own."""
    X = np.outer(np.linspace(0.2, 1, 12), SPECTRUM)
    sharding = jax.NamedSharding(jax.make_mesh((jax.device_count(),), ("n",)), jax.P("n"))
    X = jax.make_array_from_callback(X.shape, sharding, X.__getitem__)
    steps = [jc.preprocess.Center()]
    model = jc.calibrate(jc.UPLS(1), np.outer(LEVELS, SPECTRUM), LEVELS, preprocess=steps)
    shards = jc.predict(model, X).concentrations.addressable_shards
    return {shard.index[0].start: np.asarray(shard.data)[:, 0].tolist() for shard in shards}


if __name__ == "__main__":
    jax.config.update("jax_disable_most_optimizations", True)
    if "COORDINATOR" in os.environ:
        # JAX has no option for the address of its CPU collectives, and would take the host name.
        _jax.make_gloo_tcp_collectives = partial(
            _jax.make_gloo_tcp_collectives, hostname="127.0.0.1"
        )
        jax.distributed.initialize(
            os.environ["COORDINATOR"],
            num_processes=2,
            process_id=int(os.environ["PROCESS"]),
            coordinator_bind_address=os.environ["COORDINATOR"],
            cluster_detection_method="deactivate",
        )
    if "DIE_AFTER" in os.environ:
        die_after(int(os.environ["DIE_AFTER"]))
    table = run(chunk=3, checkpoint=sys.argv[2] if sys.argv[2:] else None)
    columns = {name: values.tolist() for name, values in table.items()}
    Path(sys.argv[1]).write_text(json.dumps([jax.device_count(), columns, sharded_prediction()]))
