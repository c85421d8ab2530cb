"""The course's files: the lessons, their tables and figures, and a copy that stands on its own."""

import ast
import json
import posixpath
import re
from collections.abc import Iterator, Mapping
from itertools import groupby
from pathlib import Path
from typing import Any

import pandas as pd

from ivtools.errors import suggest

_IN_WHEEL = Path(__file__).with_name("bundled")
HOME = _IN_WHEEL if _IN_WHEEL.is_dir() else Path(__file__).resolve().parents[2]
"""The folder that holds notebooks/, docs/ and data/: inside an installed wheel, or the checkout."""
Cell = Mapping[str, Any]

THEORY = ("18", "01", "02", "03", "04", "05", "06", "07", "19")
"""The numbers of the theory lessons. File names never change, so the numbers are not the order."""

_CODE_OR_LINK = re.compile(
    r"`[^`\n]*`|\[([^\[\]]*)\]\((\.\./[\w./-]*|[\w/-]+\.(?:ipynb|md|png))(#[^)\s]*)?\)"
)
_COPIED = "docs/*.md docs/*.png docs/figures/*.png data/*.md data/*/*.csv data/*/*.json"
# What JupyterLab leaves behind: checkpoints, new files and duplicates.
_LEFT_BEHIND = re.compile(r"^(\.|[Uu]ntitled)|-(checkpoint|Copy\d+)$")


def data_file(name: str) -> Path:
    """Find one of the course's data files.

    A `data/` folder in or above the working folder comes first, so that tables you have rerun
    replace those that were installed with ivtools.

    Parameters
    ----------
    name : str
        The file's path under `data/`.

    Returns
    -------
    pathlib.Path

    Examples
    --------
    >>> from ivtools import course
    >>> course.data_file("published/lim_census.csv").is_file()
    True
    """
    return _find(Path("data", name))


def published(name: str) -> pd.DataFrame:
    """Load the numbers that a paper printed, one row for each cell of its tables.

    Parameters
    ----------
    name : str
        A file of `data/published/`, without ".csv". `data/README.md` gives each one's source.

    Returns
    -------
    pandas.DataFrame

    Examples
    --------
    >>> from ivtools import course
    >>> "value" in course.published("ayyar_critical_values")
    True
    """
    return pd.read_csv(data_file(f"published/{name}.csv"))


def replicated(name: str) -> pd.DataFrame:
    """Load the stored results of one of our full-size simulation studies.

    Parameters
    ----------
    name : str
        A file of `data/replicated/`, without ".csv".

    Returns
    -------
    pandas.DataFrame

    Examples
    --------
    >>> from ivtools import course
    >>> "method" in course.replicated("chao_tables")
    True
    """
    return pd.read_csv(data_file(f"replicated/{name}.csv"))


def figure(name: str) -> None:
    """Show a stored figure of a full-size study, as part of the cell's output.

    Parameters
    ----------
    name : str
        A file of `docs/figures/`, without ".png".

    Examples
    --------
    >>> from ivtools import course
    >>> course.figure("ayyar_power")
    <IPython.core.display.Image object>
    """
    from IPython.display import Image, display

    display(Image(_find(Path("docs", "figures", f"{name}.png")).read_bytes()))


def _find(path: Path) -> Path:
    for folder in (Path.cwd(), *Path.cwd().parents, HOME):
        if (folder / path).is_file():
            return folder / path
    known = sorted(each.stem for each in (HOME / path.parent).glob(f"*{path.suffix}"))
    raise FileNotFoundError(f"The course has no {path.as_posix()}. {suggest(path.stem, known)}")


def lessons(folder: Path) -> list[Path]:
    """The notebooks of a folder: the first, then the theory, and then the rest by number."""
    place = {number: position for position, number in enumerate(("00", *THEORY))}
    paths = _found(folder, "[0-9][0-9]_*.ipynb")
    return sorted(paths, key=lambda path: place.get(path.name[:2], len(place)))


def _found(folder: Path, pattern: str) -> list[Path]:
    return sorted(path for path in folder.glob(pattern) if not _LEFT_BEHIND.search(path.stem))


def tagged(cell: Cell, *tags: str) -> bool:
    """Whether a cell has any of these tags."""
    return any(tag in cell["metadata"].get("tags", []) for tag in tags)


def is_prose(cell: Cell) -> bool:
    """Whether a code cell only writes sentences, so that readers need only its output."""
    is_code = cell["cell_type"] == "code" and bool(cell["source"])
    return is_code and (tagged(cell, "prose") or not without_prose(cell["source"]))


def without_prose(code: str) -> str:
    """The code less its statements that only call `say` or word its `verdict`."""
    try:
        statements = ast.parse(code).body
    except SyntaxError:  # IPython's own syntax, such as `model.fit?`
        return code
    lines = dict(enumerate(code.split("\n"), 1))
    _drop_prose(statements, lines)
    return "\n".join(lines.values()).strip("\n")


def _drop_prose(block: list[ast.stmt], lines: dict[int, str], header: int = 0) -> None:
    """A line shared with other code stays, and a branch left empty gets `...`."""
    code = [statement for statement in block if not _only_says(statement)]
    kept = {header, *(number for statement in code for number in _lines(statement))}
    if header and block and not code and block[0].lineno != header:
        lines[block[0].lineno] = " " * block[0].col_offset + "...  # a remark for the reader"
        kept.add(block[0].lineno)
    for number in {number for statement in block for number in _lines(statement)} - kept:
        lines.pop(number, None)
    for statement in code:
        for part in (statement, *getattr(statement, "handlers", [])):
            for branch in ("body", "orelse"):
                _drop_prose(getattr(part, branch, []), lines, part.lineno)


def _lines(statement: ast.stmt) -> range:
    return range(statement.lineno, (statement.end_lineno or statement.lineno) + 1)


def _only_says(statement: ast.stmt) -> bool:
    match statement:
        case ast.Expr(ast.Call(function)):
            return ast.unparse(function) in ("say", "course.say")
        case ast.Assign([ast.Name("verdict")]) | ast.AugAssign(ast.Name("verdict")):
            return True
        case ast.If(body=body, orelse=others) | ast.For(body=body, orelse=others):
            return all(map(_only_says, body + others))
    return False


def write(folder: str | Path, *, handouts: bool = False, overwrite: bool = False) -> list[Path]:
    """Write the course to a folder, with the manual and the tables that its links lead to.

    This is `ivtools course FOLDER`. The notebooks go in the folder itself, beside `docs/`, `data/`
    and a `README.md` that gives the order of reading.

    Parameters
    ----------
    folder : str or pathlib.Path
        Where to write. It is made if need be, and other files in it are left alone.
    handouts : bool, default False
        Put an empty cell in place of each solution.
    overwrite : bool, default False
        Replace files that differ from the course's, and lose any work in them.

    Returns
    -------
    list of pathlib.Path
        The notebooks, in the order of reading.

    Raises
    ------
    FileExistsError
        If a file would be changed and `overwrite` is false. Nothing has then been written.

    Examples
    --------
    >>> import tempfile
    >>> from ivtools import course
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     course.write(folder, handouts=True)[0].name
    '00_start_here.ipynb'
    """
    folder = Path(folder).expanduser()
    if folder.resolve() in (HOME.resolve(), HOME.resolve() / "notebooks"):
        raise ValueError(f"{folder} holds the originals of the course: choose another folder.")
    if folder.is_file():
        raise NotADirectoryError(f"{folder} is a file: name a folder for the course.")
    files = {folder / name: content for name, content in _files(handouts).items()}
    changed = [path for path in files if path.exists() and path.read_bytes() != files[path]]
    if changed and not overwrite:
        others = f" and {len(changed) - 1} more" if len(changed) > 1 else ""
        raise FileExistsError(
            f"Nothing was written, because that would replace {changed[0]}{others}. "
            "Choose another folder, or ask to overwrite (--overwrite)."
        )
    for path, content in files.items():
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_bytes(content)
    return [path for path in files if path.suffix == ".ipynb"]


def _files(handouts: bool) -> dict[str, bytes]:
    """The content of each file of the copy, by its path there."""
    paths = lessons(HOME / "notebooks")
    paths += [path for pattern in _COPIED.split() for path in _found(HOME, pattern)]
    originals = [path.relative_to(HOME).as_posix() for path in paths]
    places = {name: name.removeprefix("notebooks/") for name in originals}
    files, contents = {}, []
    for name, place in places.items():
        content = (HOME / name).read_bytes()
        if name.endswith((".ipynb", ".md")):
            text = _relinked(content.decode(), name, places)
            if name.endswith(".ipynb"):
                notebook = json.loads(text)
                title = "".join(notebook["cells"][0]["source"]).split("\n")[0].lstrip("# ")
                contents.append(f"- [{title}]({place})\n")
                if handouts:
                    notebook["cells"] = list(_without_solutions(notebook["cells"]))
                text = json.dumps(notebook, indent=1, sort_keys=True, ensure_ascii=False) + "\n"
            content = text.encode()
        files[place] = content
    opening = "# The ivtools course\n\nRun `jupyter lab` in this folder, and read in this order:\n"
    return files | {"README.md": f"{opening}\n{''.join(contents)}".encode()}


def _relinked(text: str, name: str, places: dict[str, str]) -> str:
    """The file's text with its links led to the copy. A link to what is not copied becomes text."""

    def moved(link: re.Match[str]) -> str:
        words, target, section = link.groups("")
        if not target:
            return link[0]
        original = posixpath.normpath(posixpath.join(posixpath.dirname(name), target))
        if original not in places:
            return words
        here = posixpath.dirname(f"/{places[name]}")
        return f"[{words}]({posixpath.relpath(f'/{places[original]}', here)}{section})"

    return _CODE_OR_LINK.sub(moved, text)


def _without_solutions(cells: list[Cell]) -> Iterator[Cell]:
    """The cells, with one empty cell for each run of those tagged `solution`."""
    empty: Cell = {"cell_type": "code", "execution_count": None, "metadata": {}, "outputs": []}
    for is_solution, run in groupby(cells, lambda cell: tagged(cell, "solution")):
        if is_solution:
            yield {**empty, "id": next(run)["id"], "source": ["# Your answer"]}
        else:
            yield from run
