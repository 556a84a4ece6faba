"""Run notebooks and store their outputs, small and without paths: ``make notebooks``."""

import base64
import io
import os
import sys
import tempfile

import nbformat
from nbclient import NotebookClient
from PIL import Image

# Run in each kernel. A warning loses its path, and tqdm says nothing of widgets that it lacks.
SETUP = (
    "import warnings; warnings.filterwarnings('ignore', 'IProgress not found'); "
    "warnings.formatwarning = lambda text, *_: f'Warning: {text}\\n'"
)


def compressed(png: str) -> str:
    """The picture in 256 colours, which takes about a third of the space."""
    image = Image.open(io.BytesIO(base64.b64decode(png))).convert("RGB")
    stored = io.BytesIO()
    image.quantize(method=Image.Quantize.MAXCOVERAGE, kmeans=1).save(stored, "png", optimize=True)
    return base64.b64encode(stored.getvalue()).decode()


def refresh(path: str) -> None:
    notebook = nbformat.read(path, as_version=4)
    with tempfile.TemporaryDirectory() as folder:
        NotebookClient(
            notebook,
            record_timing=False,
            coalesce_streams=True,
            resources={"metadata": {"path": folder}},
            extra_arguments=[f"--IPKernelApp.exec_lines={SETUP}"],
        ).execute()
    notebook.metadata.language_info = {"name": "python"}
    notebook.metadata.pop("widgets", None)
    for cell in notebook.cells:
        for output in cell.get("outputs", []):
            if "image/png" in output.get("data", {}):
                output.data["image/png"] = compressed(output.data["image/png"])
    nbformat.write(notebook, path)


if __name__ == "__main__":
    os.environ["TQDM_DISABLE"] = "1"
    os.environ.pop("MPLBACKEND", None)  # Any other than the kernel's own stores no pictures.
    for argument in sys.argv[1:]:
        refresh(argument)
