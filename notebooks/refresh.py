"""Run notebooks and store their outputs, small and without paths: ``make notebooks``."""

import base64
import io
import re
import sys
import tempfile

import nbformat
from nbclient import NotebookClient
from PIL import Image


def compressed(png: str) -> str:
    """The picture in 256 colours, which takes about a third of the space."""
    image = Image.open(io.BytesIO(base64.b64decode(png))).convert("RGB")
    stored = io.BytesIO()
    image.quantize(method=Image.Quantize.MAXCOVERAGE, kmeans=1).save(stored, "png", optimize=True)
    return base64.b64encode(stored.getvalue()).decode()


def warnings_only(stderr: str) -> str:
    """Each warning's text, without its file and without progress bars."""
    return "".join(re.findall(r"\w*Warning: .*\n", stderr))


def refresh(path: str) -> None:
    notebook = nbformat.read(path, as_version=4)
    with tempfile.TemporaryDirectory() as folder:
        resources = {"metadata": {"path": folder}}
        NotebookClient(notebook, record_timing=False, resources=resources).execute()
    notebook.metadata.language_info = {"name": "python"}
    notebook.metadata.pop("widgets", None)
    for cell in notebook.cells:
        if cell.cell_type != "code":
            continue
        for output in cell.outputs:
            if output.get("name") == "stderr":
                output.text = warnings_only(output.text)
            if "image/png" in output.get("data", {}):
                output.data["image/png"] = compressed(output.data["image/png"])
        cell.outputs = [output for output in cell.outputs if output.get("text") != ""]
    nbformat.write(notebook, path)


if __name__ == "__main__":
    for argument in sys.argv[1:]:
        refresh(argument)
