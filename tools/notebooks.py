"""Runs the notebooks, for `make run`, `notebook`, `notebooks`, `handouts` and `slides`."""

import argparse
import base64
import io
import logging
import os
import sys
import time
from pathlib import Path

import nbformat
import papermill
from nbformat import NotebookNode
from PIL import Image

ROOT = Path(__file__).resolve().parents[1]
sys.path.insert(0, str(ROOT))  # this checkout's code, whichever ivtools is installed

from ivtools import course, datasets
from ivtools.course.lessons import THEORY, is_prose, lessons, tagged
from ivtools.errors import suggest
from tools.pages import deck, page

NOTEBOOKS = ROOT / "notebooks"
KERNEL = {"display_name": "Python 3", "language": "python", "name": "python3"}


def find(name: str) -> Path:
    """A notebook by its number, its name with or without the number, or its path."""
    paths = lessons(NOTEBOOKS)
    for path in paths:
        if Path(name).stem.zfill(2) in (path.stem, *path.stem.split("_", 1)):
            return path
    sys.exit(f"There is no notebook {name!r}. {suggest(name, [path.stem for path in paths])}")


def execute(path: Path, parameters: dict[str, str], out: Path) -> NotebookNode:
    """Run a notebook through papermill into `out`, which keeps the traceback of a failure."""
    if out.resolve().parent == NOTEBOOKS:
        sys.exit("A rerun would overwrite the committed notebook: choose another folder.")
    out.parent.mkdir(parents=True, exist_ok=True)
    try:
        papermill.execute_notebook(
            path,
            out.resolve(),
            parameters,
            progress_bar=False,
            request_save_on_cell_execute=False,
            extra_arguments=["--IPKernelApp.log_level=CRITICAL"],  # the kernel's own chatter
        )
    except papermill.PapermillExecutionError as error:
        sys.exit(f"{path.stem} failed. {error.ename}: {error.evalue}\nThe traceback is in {out}")
    return tidy(nbformat.read(out, 4))


def tidy(notebook: NotebookNode) -> NotebookNode:
    """Remove all that changes from one run to the next, and shrink the figures."""
    kept = {key: value for key, value in notebook.metadata.items() if key == "needs_data"}
    notebook.metadata = {"kernelspec": KERNEL, "language_info": {"name": "python"}} | kept
    for position, cell in enumerate(notebook.cells):
        tags = cell.metadata.get("tags")
        cell.id, cell.metadata = f"cell-{position}", {"tags": tags} if tags else {}
        if cell.cell_type != "code":
            continue
        if is_prose(cell):
            cell.metadata["jupyter"] = {"source_hidden": True}
        outputs: list[NotebookNode] = []
        for output in cell.outputs:
            if "name" in output and outputs and outputs[-1].get("name") == output.name:
                outputs[-1].text += output.text  # where a stream is cut depends on timing
                continue
            if "image/png" in output.get("data", {}):
                output.data["image/png"] = _shrunk(output.data["image/png"])
            outputs.append(output)
        cell.outputs = outputs
    return notebook


def _shrunk(png: str) -> str:
    image, file = Image.open(io.BytesIO(base64.b64decode(png))).convert("RGB"), io.BytesIO()
    image.quantize(128, Image.Quantize.MAXCOVERAGE).save(file, "png", optimize=True)
    return base64.b64encode(file.getvalue()).decode()


def rerun(name: str, assignments: list[str], folder: Path) -> None:
    """Run one notebook, print its cells tagged `report`, and render it as a page."""
    path, parameters = find(name), {}
    for each in assignments:
        key, equals, value = each.partition("=")
        if not (equals and key.isidentifier()):
            sys.exit(f"Write each parameter as name=value, such as level=0.9; got {each!r}.")
        parameters[key] = value  # as text: the notebook knows which type it wants
    out = folder / path.name
    notebook = execute(path, parameters, out)
    nbformat.write(notebook, out)
    for cell in notebook.cells:
        if tagged(cell, "report"):
            for output in cell.outputs:
                data = output.get("data", {"text/plain": output.get("text")})
                print(data.get("text/markdown", data["text/plain"]).replace("**", ""), end="\n\n")
    home = Path(os.path.relpath(NOTEBOOKS, folder)).as_posix()
    out.with_suffix(".html").write_text(page(notebook, path.stem, home), encoding="utf-8")
    print(f"The executed notebook is {out}, and its page is {out.with_suffix('.html')}")


def refresh(names: list[str], folder: Path) -> None:
    """Run committed notebooks at their defaults and store their outputs."""
    os.environ |= {"OPENBLAS_NUM_THREADS": "1", "OMP_NUM_THREADS": "1"}  # as in `make test`
    for path in [find(name) for name in names] or lessons(NOTEBOOKS):
        began = time.monotonic()
        try:
            for loader in nbformat.read(path, 4).metadata.get("needs_data", []):
                getattr(datasets, loader)()
        except datasets.DataUnavailable as error:
            sys.exit(f"{path.stem} needs real data. {error}")
        notebook = execute(path, {}, folder / path.name)
        for output in (each for cell in notebook.cells for each in cell.get("outputs", [])):
            if output.get("name") == "stderr":
                sys.exit(f"{path.stem} was not stored, because it warns:\n{output.text}")
        before = path.read_bytes()
        nbformat.write(notebook, path)
        state = "unchanged" if path.read_bytes() == before else "updated"
        print(f"{path.stem}: {state} ({time.monotonic() - began:.0f} s)", flush=True)


def handouts(folder: Path) -> None:
    """Student copies of the course."""
    try:
        course.write(folder, handouts=True, overwrite=True)
    except (ValueError, OSError) as error:
        sys.exit(str(error))
    print(f"The handouts are in {folder}")


def slides(names: list[str], folder: Path) -> None:
    """A deck for each of these notebooks, or else for each theory lesson."""
    folder.mkdir(parents=True, exist_ok=True)
    theory = [path for path in lessons(NOTEBOOKS) if path.name.startswith(THEORY)]
    for path in [find(name) for name in names] or theory:
        (folder / f"{path.stem}.html").write_text(deck(nbformat.read(path, 4)), encoding="utf-8")
    print(f"The slides are in {folder}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("command", choices=["rerun", "refresh", "handouts", "slides"])
    parser.add_argument("words", nargs="*", help="notebooks; for rerun, one and name=value pairs")
    parser.add_argument("--out", type=Path, help="the folder to write to")
    arguments = parser.parse_intermixed_args()
    sys.stdout.reconfigure(errors="replace")  # a Windows code page has no β
    arguments.out = arguments.out or Path("build", arguments.command)
    logging.getLogger("papermill").setLevel(logging.ERROR)  # the notebooks check their parameters
    os.environ |= {"TQDM_DISABLE": "1", "JUPYTER_PREFER_ENV_PATH": "1", "PYTHONUTF8": "1"}
    os.environ["PYTHONPATH"] = os.pathsep.join(filter(None, [str(ROOT), os.getenv("PYTHONPATH")]))
    if arguments.command == "rerun":
        name, *assignments = arguments.words or [""]
        rerun(name, assignments, arguments.out)
    elif arguments.command == "refresh":
        refresh(arguments.words, arguments.out)
    elif arguments.command == "slides":
        slides(arguments.words, arguments.out)
    else:
        handouts(arguments.out)


if __name__ == "__main__":
    main()
