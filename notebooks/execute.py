"""Run the notebooks, and fail on any error.

    python notebooks/execute.py [--save] [NOTEBOOK ...]

The files are left as they are unless --save is given, which stores the new outputs in them.
"""

import argparse
import sys
import tempfile
import time
from pathlib import Path
from typing import Any

import nbformat
from jupyter_client.kernelspec import KernelSpecManager
from jupyter_client.manager import AsyncKernelManager
from nbclient import NotebookClient
from nbclient.exceptions import CellExecutionError


def execute(path: Path) -> Any:
    """Return a notebook with fresh outputs, made by this very Python in an empty folder."""
    notebook = nbformat.read(path, as_version=4)  # type: ignore[no-untyped-call]
    with tempfile.TemporaryDirectory() as folder:
        # With nowhere to look, Jupyter cannot prefer a "python3" kernel from another environment.
        kernel = AsyncKernelManager(kernel_spec_manager=KernelSpecManager(kernel_dirs=[]))
        if sys.platform != "win32":  # Talk through files, and open no port.
            kernel.transport, kernel.ip = "ipc", str(Path(folder, "kernel"))
        options = {"timeout": 900, "record_timing": False, "coalesce_streams": True}
        NotebookClient(notebook, kernel, **options).execute(cwd=folder, cleanup_kc=True)
    notebook.metadata.language_info = {"name": "python"}
    return notebook


def save(notebook: Any, path: Path) -> None:
    """Store a notebook without its warnings, which name paths on this machine."""
    for cell in notebook.cells:
        for output in [each for each in cell.get("outputs", ()) if each.get("name") == "stderr"]:
            print(output.text, file=sys.stderr)
            cell.outputs.remove(output)
    nbformat.write(notebook, path)  # type: ignore[no-untyped-call]


def main() -> None:
    parser = argparse.ArgumentParser(description="Run the notebooks, and fail on any error.")
    parser.add_argument("notebooks", nargs="*", type=Path, help="by default, all of them")
    parser.add_argument("--save", action="store_true", help="store the new outputs")
    options = parser.parse_args()
    for path in options.notebooks or sorted(Path(__file__).parent.glob("*.ipynb")):
        start = time.monotonic()
        try:
            notebook = execute(path)
        except CellExecutionError as error:
            sys.exit(f"{path.name} failed.\n{error}")
        if options.save:
            save(notebook, path)
        print(f"{path.name}: {time.monotonic() - start:.0f} s", flush=True)


if __name__ == "__main__":
    main()
