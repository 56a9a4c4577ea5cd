"""Run the tutorials anew and save them with their results: `python notebooks/run.py [NAME ...]`.

A cell that draws a figure describes it in the metadata `alt`. With the metadata `image`, the figure
is also saved under that name in docs/images.
"""

from __future__ import annotations

import base64
import contextlib
import io
import re
import sys
import tempfile
import textwrap
import time
from pathlib import Path

import nbformat
from nbclient import NotebookClient
from nbformat import NotebookNode
from PIL import Image
from traitlets.config import Config

FOLDER = Path(__file__).resolve().parent
_WARNING = re.compile(r"^\S.*?:\d+: (\w*Warning: .*)", re.MULTILINE)


def run(path: Path) -> None:
    notebook = nbformat.read(path, as_version=4)
    sockets = Config({"KernelManager": {"transport": "tcp" if sys.platform == "win32" else "ipc"}})
    with tempfile.TemporaryDirectory() as scratch, contextlib.chdir(scratch):
        client = NotebookClient(
            notebook, record_timing=False, coalesce_streams=True, config=sockets
        )
        client.execute()
    notebook.metadata = {"kernelspec": notebook.metadata.kernelspec}
    for cell in notebook.cells:
        if cell.cell_type == "code":
            cell.outputs = [output for output in cell.outputs if _tidy(output, cell)]
    nbformat.write(notebook, path)


def _tidy(output: NotebookNode, cell: NotebookNode) -> bool:
    """Make an output small and free of paths, and say whether anything is left of it."""
    if output.get("name") == "stderr":
        warnings = _WARNING.findall(output.text.replace("\r", "\n"))
        output.text = "".join(
            f"{textwrap.fill(w, 100, subsequent_indent='  ')}\n" for w in warnings
        )
        return bool(warnings)
    data = output.get("data", {})
    if "application/vnd.jupyter.widget-view+json" in data:
        return False
    if "text/html" in data:
        table = re.sub(r"<style.*?</style>", "", data["text/html"], flags=re.DOTALL)
        data["text/html"] = re.sub(r"\n\s*", "", table)
    if "image/png" in data:
        image, stream = Image.open(io.BytesIO(base64.b64decode(data["image/png"]))), io.BytesIO()
        image.convert("RGB").quantize(256).save(stream, "png", optimize=True)
        data["image/png"] = base64.b64encode(stream.getvalue()).decode()
        data["text/plain"] = cell.metadata["alt"]
        if name := cell.metadata.get("image"):
            (FOLDER.parent / "docs" / "images" / name).write_bytes(stream.getvalue())
    return True


if __name__ == "__main__":
    for path in [FOLDER / f"{name}.ipynb" for name in sys.argv[1:]] or sorted(
        FOLDER.glob("*.ipynb")
    ):
        began = time.perf_counter()
        run(path)
        print(f"{path.name}: {time.perf_counter() - began:.0f} s", flush=True)
