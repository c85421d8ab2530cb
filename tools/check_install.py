"""Install ivtools from a wheel and from a git URL, and try each outside the checkout.

Each install must run `ivtools report` and the README's first example, and the wheel must write a
course whose links work and whose lessons run. The wheel is left in dist/.
"""

import contextlib
import json
import math
import os
import random
import re
import shutil
import statistics
import subprocess
import sys
import tempfile
import venv
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
NO_DATA = 77
EXAMPLE = f"""
import pathlib, sys, ivtools, matplotlib

matplotlib.use("agg")
assert pathlib.Path(ivtools.__file__).resolve().is_relative_to(pathlib.Path(sys.prefix).resolve())
try:
    exec(sys.argv[1], {{"__name__": "__main__"}})
except ivtools.datasets.DataUnavailable as error:
    print(error, file=sys.stderr)
    sys.exit({NO_DATA})
"""


def run(*command: str | Path, allow: int = 0) -> subprocess.CompletedProcess[str]:
    done = subprocess.run(command, capture_output=True, encoding="utf-8")
    if done.returncode not in (0, allow):
        sys.exit(f"Failed: {' '.join(map(str, command))}\n{done.stdout}{done.stderr}")
    return done


def check_command(programs: Path) -> None:
    """With one instrument, 2SLS is a ratio of covariances."""
    noise = random.Random(0).gauss
    z = [noise() for _ in range(300)]
    x = [each + noise() for each in z]
    y = [each / 2 + noise() for each in x]
    rows = [f"{a},{b},{c}\n" for a, b, c in zip(y, x, z, strict=True)]
    Path("data.csv").write_text("".join(["y,x,z\n", *rows]))
    Path("plot.png").unlink(missing_ok=True)
    flags = "--format", "json", "--plot", "plot.png"
    done = run(programs / "ivtools", "report", "data.csv", "y ~ 1 | x ~ z", *flags)
    report = json.loads(done.stdout)
    if failures := [note for note in report["notes"] if "not computed" in note]:
        sys.exit("\n".join(failures))
    found = next(row["estimate"] for row in report["estimates"] if row["method"] == "2sls")
    expected = statistics.covariance(z, y) / statistics.covariance(z, x)
    if not math.isclose(found, expected):
        sys.exit(f"2SLS is {found}, and should be {expected}.")
    if not Path("plot.png").read_bytes().startswith(b"\x89PNG"):
        sys.exit("The plot is not a PNG file.")
    print("  ivtools report: passed")


def check_example(programs: Path, readme: str) -> None:
    block = re.search(r"(?ms)^```python\n(.*?)^```", readme)
    if not block:
        sys.exit("The README has no Python example.")
    allow = 0 if os.environ.get("CI") else NO_DATA
    done = run(programs / "python", "-c", EXAMPLE, block[1], allow=allow)
    outcome = f"SKIPPED for want of its data. {done.stderr}" if done.returncode else "passed"
    print(f"  the README's first example: {outcome.strip()}")


def check_course(programs: Path) -> None:
    """Every link of the written course, and from another folder a lesson that reads its files."""
    run(programs / "ivtools", "course", "course")
    run(programs / "ivtools", "course", "handouts", "--handouts")
    for original in Path("course").glob("*.ipynb"):
        if '"solution"' in Path("handouts", original.name).read_text("utf-8"):
            sys.exit(f"The handout {original.name} has a solution.")
    for path in [*Path("course").glob("*.ipynb"), *Path("course").rglob("*.md")]:
        prose = re.sub(r"`[^`\n]*`", "", path.read_text("utf-8"))
        for link in re.findall(r"\]\(([\w./-]+\.(?:ipynb|md|png|csv|json))[#)]", prose):
            if not (path.parent / link).exists():
                sys.exit(f"{path} links to {link}, which was not written.")
    for folder in ("data/published", "data/replicated", "docs/figures"):
        for original in (ROOT / folder).glob("[!.]*"):
            if not Path("course", folder, original.name).exists():
                sys.exit(f"The wheel lacks {folder}/{original.name}.")
    for lesson in ("06", "17"):  # a published table, and replicated ones
        (path,) = Path("course").glob(f"{lesson}_*.ipynb")
        run(programs / "python", "-m", "papermill", shutil.copy(path, "."), "rerun.ipynb")
    print("  ivtools course: passed")


def main(scratch: Path) -> None:
    venv.create(scratch / "environment", with_pip=True)
    programs = scratch / "environment" / ("Scripts" if os.name == "nt" else "bin")
    pip = programs / "python", "-m", "pip"
    run(*pip, "wheel", "--no-deps", "--wheel-dir", scratch, ROOT)
    (wheel,) = scratch.glob("*.whl")
    (ROOT / "dist").mkdir(exist_ok=True)
    shutil.copy(wheel, ROOT / "dist")

    print(f"From dist/{wheel.name}")
    run(*pip, "install", "--no-compile", wheel)
    check_command(programs)
    check_example(programs, (ROOT / "README.md").read_text("utf-8"))
    run(*pip, "install", "--no-compile", f"{wheel}[notebooks]")
    check_course(programs)

    if not (ROOT / ".git").exists():
        print("From a git URL: SKIPPED, since this copy is not a git checkout.")
        return
    commit = run("git", "-C", ROOT, "rev-parse", "HEAD").stdout.strip()
    print(f"From a git URL, at commit {commit[:7]}")
    run(*pip, "uninstall", "--yes", "ivtools")
    run(*pip, "install", "--no-compile", f"git+{ROOT.as_uri()}@{commit}")
    check_command(programs)
    check_example(programs, run("git", "-C", ROOT, "show", f"{commit}:README.md").stdout)


if __name__ == "__main__":
    os.environ.pop("PYTHONPATH", None)
    os.environ |= {"PYTHONUTF8": "1", "JUPYTER_PREFER_ENV_PATH": "1"}
    for name in {"IVTOOLS_DATA", "IVTOOLS_CACHE"} & set(os.environ):
        os.environ[name] = os.environ[name] and str(Path(os.environ[name]).expanduser().resolve())
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        main(Path(folder))
