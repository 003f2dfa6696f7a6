"""Reading text exports, beside `numpy.loadtxt` on the plain file."""

import statistics
import tempfile
import time
import tracemalloc
from pathlib import Path

import numpy as np

import jaxchem as jc

ROUNDS = 7


def export(rows, columns):
    """A simulated diode-array run, and its text."""
    time, nm = np.arange(1, rows + 1) / 150, 200.0 + np.arange(columns)
    peaks = np.exp(-((np.sin(time)[:, None] / 0.2) ** 2) - ((nm - 260) / 60)[None] ** 2)
    values = (500 * peaks + np.random.default_rng(0).normal(0, 0.05, peaks.shape)).round(5)
    lines = [",".join(f"{cell:.5f}" for cell in row) for row in np.column_stack([time, values])]
    return values, "\n".join(["Time (min)," + ",".join(f"{w:g}" for w in nm), *lines, ""])


def forms(text):
    commas = text.replace(",", ";").replace(".", ",")
    return {
        "UTF-8": text.encode(),
        "UTF-16, CRLF": text.replace("\n", "\r\n").encode("utf-16"),
        "decimal commas": commas.encode(),
        "all three, title and log": f"Run 7, µL\n{commas}Lamp;on\n".replace("\n", "\r\n").encode(
            "utf-16"
        ),
        "quoted decimal commas": "".join(
            f'"{line}"\n' for line in commas.replace(";", '","').splitlines()
        ).encode(),
        "a comma ends each line": text.replace("\n", ",\n").encode(),
    }


def seconds(function, *arguments, **options):
    start = time.process_time()
    function(*arguments, **options)
    return time.process_time() - start


def megabytes(path):
    tracemalloc.start()
    jc.io.read(path)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak / 1e6


def table(folder, rows, columns, count=None):
    """Prints each form's figures, and returns the first one's time and memory."""
    values, text = export(rows, columns)
    plain, path, figures = folder / "plain.csv", folder / "export.csv", []
    plain.write_text(text)
    print(f"\n{rows:,} × {columns}, {len(text) / 1e6:.1f} MB")
    print(f"{'form':28}{'ours ms':>9}{'loadtxt ms':>12}{'ours / loadtxt':>16}{'peak MB':>9}")
    for name, content in list(forms(text).items())[:count]:
        path.write_bytes(content)
        np.testing.assert_array_equal(jc.io.read(path).values.reshape(values.shape), values)
        pairs = [
            (seconds(jc.io.read, path), seconds(np.loadtxt, plain, delimiter=",", skiprows=1))
            for _ in range(ROUNDS)
        ]
        ours, peer = map(statistics.median, zip(*pairs, strict=True))
        ratio, peak = statistics.median(a / b for a, b in pairs), megabytes(path)
        print(f"{name:28}{1e3 * ours:9.1f}{1e3 * peer:12.1f}{ratio:15.2f}×{peak:9.1f}", flush=True)
        figures.append((ours, peak))
    return np.array(figures[0])


def main():
    with tempfile.TemporaryDirectory() as name:
        small, large = table(Path(name), 1000, 350), table(Path(name), 10_000, 350, 3)
        times, memory = large / small
        print(f"ten times the size: {times:.1f}× the time, {memory:.1f}× the memory")
        table(Path(name), 200_000, 1, 1)
