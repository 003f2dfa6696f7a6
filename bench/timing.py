"""Timing and peak memory, and the table that every benchmark prints."""

import ctypes
import math
import os
import statistics
import time
from functools import partial
from pathlib import Path
from typing import ClassVar
from unittest import mock

import jax

ROUNDS = 5


class Table:
    """What `heading` and `compare` remember, so that a run on another device can refer to it."""

    title = ""
    times: ClassVar[dict] = {}  # ours, in seconds, by title and label
    on_cpu: ClassVar[dict] = {}  # the same, from the run before


def beside_cpu(benchmark, device):
    """Run `benchmark` on the CPU and then on `device`, whose rows get their ratio to the CPU's.

    Each run makes its own arrays and models, so that none is timed on its way between devices.
    """
    cpu, Table.on_cpu = jax.local_devices(backend="cpu")[0], {}
    for current in dict.fromkeys([cpu, device]):
        if device != cpu:
            print(f"\n== on {current.device_kind} {current.id} ==", flush=True)
        Table.times = {}
        children = {"JAX_PLATFORMS": "cpu"} if current == cpu else {}
        with jax.default_device(current), mock.patch.dict(os.environ, children):
            benchmark()
        Table.on_cpu = Table.times


def timed(function):
    start = time.perf_counter()
    result = jax.block_until_ready(function())
    return time.perf_counter() - start, result


def typical(function, seconds=0.3):
    """The median time of as many calls as fit in `seconds`, and the last result."""
    times = []
    while sum(times) < seconds:
        elapsed, result = timed(function)
        times.append(elapsed)
    return statistics.median(times), result


def megabytes(name):
    return int(Path("/proc/self/status").read_text().split(f"{name}:")[1].split()[0]) * 1024 / 1e6


def from_idle():
    """The process's memory now, with its peak reset."""
    ctypes.CDLL(None).malloc_trim(0)
    Path("/proc/self/clear_refs").write_text("5")
    return megabytes("VmRSS")


def heading(title):
    Table.title = title
    cpu = f"{'× CPU':>9}" if Table.on_cpu else ""
    print(f"\n{title}")
    print(f"{'case':30}{'first s':>8}{'ours ms':>10}{cpu}{'peer ms':>11}{'ratio':>9}", end="")
    print("  range, break-even")


def compare(label, ours, peer, peer_scale=1):
    """Time the two in turns, and print the median ratio; return that and both results.

    `peer_scale` multiplies the peer's time, where it ran on that fraction of the samples.
    Break-even is the number of calls from which ours is ahead, compilation included.
    """
    jax.clear_caches()
    first, _ = timed(ours)
    own, other = [], []
    while len(own) < 3 or (len(own) < ROUNDS and sum(other) < 10 * peer_scale):
        time.sleep(0.2)  # the other side's idle threads spin for a while
        elapsed, result = typical(ours)
        own.append(elapsed)
        elapsed, expected = typical(peer)
        other.append(elapsed * peer_scale)
    ratios = [b / a for a, b in zip(own, other, strict=True)]
    warm, slow, ratio = map(statistics.median, (own, other, ratios))
    even = math.ceil((first - warm) / (slow - warm)) if slow > warm else "never"
    Table.times[row := (Table.title, label)] = warm
    cpu = f"{Table.on_cpu.get(row, math.nan) / warm:8.3g}×" if Table.on_cpu else ""
    print(
        f"{label:30}{first:8.2f}{1e3 * warm:10.2f}{cpu}{1e3 * slow:11.1f}{ratio:8.3g}×"
        f"  {min(ratios):.3g}-{max(ratios):.3g}, {even}",
        flush=True,
    )
    return ratio, result, expected


def fewest_steps(reaches, patience):
    """The least n for which `reaches(n)`, and its time; None if that takes over `patience` s."""
    low, high = 0, 1
    while not (trial := timed(partial(reaches, high)))[1]:
        if trial[0] > patience:
            return None
        low, high = high, 2 * high
    while high - low > max(1, high // 30):
        middle = (low + high) // 2
        low, high = (low, middle) if reaches(middle) else (middle, high)
    return high, typical(lambda: reaches(high))[0]


def race(label, ours, peers, lack_of_fit, goal):
    """Time to a lack of fit of `goal`, beside the fastest of `peers`.

    Each solver is a function of the number of steps, and is given just the number that it needs.
    """
    found = {}
    for name, solver in {"ours": ours, **peers}.items():
        solver(1)
        patience = min([time for key, (_, time) in found.items() if key != "ours"], default=20)
        if needed := fewest_steps(lambda n, s=solver: lack_of_fit(s(n)) <= goal, patience):
            found[name] = needed[0], typical(lambda s=solver, n=needed[0]: s(n))[0]
    steps = found.pop("ours")[0]
    best = min(found, key=lambda name: found[name][1])
    ratio, *_ = compare(label, lambda: ours(steps), lambda: peers[best](found[best][0]))
    print(f"{'':30}to {goal:.4f} %: {steps} steps, and {found[best][0]} of {best}")
    return ratio
