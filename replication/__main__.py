"""Rerun the papers' simulations. Stop at any time: the same command resumes."""

import argparse
import json
import sys
from importlib.metadata import version
from pathlib import Path

from ivtools.errors import check_choice
from ivtools.simulation import STUDIES, replicate
from ivtools.simulation.job import Call, make_job
from ivtools.simulation.store import write_atomically
from replication import (
    calibration,
    common,
    computed,
    leniency,
    repairs,
    robust_tests,
    shift_share,
    standard_errors,
)

ROOT = Path(__file__).resolve().parent.parent
QUICK = 5


def main() -> None:
    names = [*STUDIES, *computed.STUDIES, *common.STUDIES, *repairs.STUDIES]
    names += ["standard_errors", "robust_tests", "shift_share", "leniency", "calibration", "page"]
    parser = argparse.ArgumentParser(prog="python -m replication", description=__doc__)
    parser.add_argument("names", nargs="*", help=f"any of {', '.join(names)} (default: all)")
    size = parser.add_mutually_exclusive_group()
    size.add_argument("--quick", action="store_true", help=f"{QUICK} replications, into build/")
    size.add_argument("--replications", type=int, help="default: 2,000; for curves, 500")
    parser.add_argument("--jobs", type=int, default=-1, help="workers (default: every core)")
    parser.add_argument("--store", type=Path, default=ROOT / "build" / "stores")
    parser.add_argument("--out", type=Path, help="a folder to fill instead of data/ and docs/")
    args = parser.parse_args()
    elsewhere = args.out or (ROOT / "build" / "quick" if args.quick else None)
    out = elsewhere or ROOT / "data" / "replicated"
    replications = QUICK if args.quick else args.replications
    try:
        for name in args.names:
            check_choice("study", name, names)
        out.mkdir(parents=True, exist_ok=True)
        for name in args.names or names:
            if name != "page":
                print(f"{name} -> {out}", flush=True)
                rerun(name, replications, args.jobs, args.store / name, out)
        if "page" in (args.names or names):
            from replication import page

            print(f"page -> {page.write(out, elsewhere or ROOT / 'docs')}")
    except ValueError as error:
        sys.exit(f"error: {error}")
    except KeyboardInterrupt:
        sys.exit("Stopped. The same command resumes.")


def rerun(name: str, replications: int | None, n_jobs: int, store: Path, out: Path) -> None:
    if name in common.STUDIES:
        table, settings = common.run(name, replications, n_jobs, store)
    elif name in repairs.STUDIES:
        table, settings = repairs.run(name, replications, n_jobs, store)
    elif name == "standard_errors":
        table, settings = standard_errors.run(replications or 1000)
    elif name == "robust_tests":
        table, settings = robust_tests.run(replications or 2000)
    elif name == "shift_share":
        table, settings = shift_share.run(replications or 1000)
    elif name == "leniency":
        table, settings = leniency.run(replications or 500)
    elif name == "calibration":
        table, settings = calibration.run(replications, n_jobs)
    elif name in computed.STUDIES:
        title, compute = computed.STUDIES[name]
        table, settings = compute(), {"title": title}
    else:
        table = replicate(name, replications, n_jobs=n_jobs, store=store)
        settings = settings_of(name, int(table["replications"].max()))
    count = f" --replications {replications}" if replications else ""
    settings["command"] = f"python -m replication {name}{count}"
    settings["versions"] = {each: version(each) for each in ("ivtools", "numpy", "scipy")}
    text = table.to_csv(index=False, float_format="%.5g", lineterminator="\n")
    write_atomically(out / f"{name}.csv", text.encode())
    lines = ",\n".join(f' "{key}": {json.dumps(value)}' for key, value in settings.items())
    write_atomically(out / f"{name}.json", f"{{\n{lines}\n}}\n".encode())


def settings_of(name: str, replications: int) -> dict:
    study = STUDIES[name]
    design = study.design()
    job = make_job(design, beta0=0, level=0.95, seed=0, **study.methods)
    calls = job.tests | job.estimators | job.diagnostics
    return {
        "title": study.title,
        "replications": replications,
        "seed": job.seed,
        "level": job.level,
        "defaults": repr(design),
        "grid": study.grid,
        "methods": {label: spell(call) for label, call in calls.items()},
    }


def spell(call: Call) -> str:
    name = call.method if isinstance(call.method, str) else f"studies.{call.method.__name__}"
    return f"{name}({', '.join(f'{key}={value!r}' for key, value in call.options.items())})"


if __name__ == "__main__":
    main()
