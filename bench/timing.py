"""Timing and the table that every benchmark prints."""

import statistics
import time

import jax


def timed(function):
    start = time.perf_counter()
    result = jax.block_until_ready(function())
    return time.perf_counter() - start, result


def repeated(function, least, seconds):
    """Times of at least `least` calls, and of as many as fit in `seconds`; and the last result."""
    times = []
    while len(times) < least or sum(times) < seconds:
        elapsed, result = timed(function)
        times.append(elapsed)
    return times, result


def heading(title):
    print(f"\n{title}")
    print(f"{'case':26}{'cold s':>8}{'warm ms':>10}{'peer ms':>11}{'cold':>9}{'warm':>9}  range")


def compare(label, ours, peer, peer_scale=1):
    """Print the ratios of median times; return the warm one and both results.

    `peer_scale` multiplies the peer's time, where it ran on that fraction of the samples.
    """
    jax.clear_caches()
    cold, _ = timed(ours)
    times, result = repeated(ours, 5, 1)
    peer_times, expected = repeated(peer, 1, 1)
    warm, other = statistics.median(times), statistics.median(peer_times) * peer_scale
    print(
        f"{label:26}{cold:8.2f}{1e3 * warm:10.2f}{1e3 * other:11.1f}{other / cold:8.2f}×"
        f"{other / warm:8.1f}×  {other / max(times):.0f}-{other / min(times):.0f}",
        flush=True,
    )
    return other / warm, result, expected
