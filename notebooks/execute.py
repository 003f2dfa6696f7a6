"""Run every notebook. With --save, keep the new outputs in it."""

import importlib.metadata
import os
import sys
import tempfile
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import nbformat
from nbclient import NotebookClient


def execute(path):
    notebook = nbformat.read(path, as_version=4)
    # Sockets in the file system, where a port chosen by two kernels at once could clash.
    client = NotebookClient(notebook, timeout=600, record_timing=False)
    client.km = client.create_kernel_manager()
    client.km.transport = "ipc" if os.name == "posix" else "tcp"
    client.km.ip = f"{tempfile.gettempdir()}/jaxchem-{os.getpid()}-{path.stem}"
    client.execute(cleanup_kc=True)
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
    if not any("image/png" in output.get("data", {}) for output in outputs):
        raise RuntimeError(f"{path.name} shows no figure")
    if "--save" in sys.argv:
        nbformat.write(notebook, path)
    return path.name


if __name__ == "__main__":
    # They mostly wait for the compiler; see tests/conftest.py.
    os.environ.setdefault("JAX_DISABLE_MOST_OPTIMIZATIONS", "1")
    if importlib.metadata.version("jaxlib").startswith("0.10."):
        os.environ.setdefault("XLA_FLAGS", "--xla_cpu_use_fusion_emitters=false")
    with ThreadPoolExecutor(2) as pool:
        for name in pool.map(execute, sorted(Path(__file__).parent.glob("*.ipynb"))):
            print(f"ran {name}", flush=True)
