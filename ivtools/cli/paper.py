"""The flags of `ivtools report` that add a second table, with the rest of what a paper shows."""

import argparse
import unicodedata
from typing import TYPE_CHECKING, Any, NamedTuple

from ivtools.results.diagnostics import STATISTICS
from ivtools.results.display import for_json
from ivtools.results.estimate import Stage
from ivtools.results.report import Report
from ivtools.results.side_by_side import Column, table
from ivtools.results.tables import Table

if TYPE_CHECKING:
    from ivtools.model import Model


class Extras(NamedTuple):
    table: Table
    figures: dict[str, Any]  # the same, unrounded, for JSON


def add_flags(command: argparse.ArgumentParser) -> None:
    add = command.add_argument_group(
        "a table for a paper",
        "Any of these adds a table of the 2SLS estimate. Those with a NAME may be repeated.",
    ).add_argument
    repeated: dict[str, Any] = {"action": "append", "default": [], "metavar": "NAME"}
    add("--first-stage", action="store_true", help="the first stages, with their F statistics")
    add("--reduced-form", action="store_true", help="the reduced form")
    add("--control", help="this control's coefficient", **repeated)
    add("--statistic", choices=STATISTICS, help="one of %(choices)s", **repeated)
    tests = ["ar", "kleibergen", "clr"]
    add("--test", choices=tests, help="the confidence set of one of %(choices)s", **repeated)
    add("--robust", action="store_true", help="let --test allow for heteroskedasticity")
    add("--parameter", metavar="REGRESSOR", help="let --test give this regressor's own set")
    command.set_defaults(misused=command.error)


def check_flags(args: argparse.Namespace) -> None:
    if (args.robust or args.parameter) and not args.test:
        args.misused("--robust and --parameter need --test")
    if args.time is not None and args.lags is None:
        args.misused("--time needs --lags")
    if args.sector_cluster is not None and (not args.shares or args.sector_cluster < 1):
        args.misused("--sector-cluster needs --shares, and a number from 1 up")


def extras(args: argparse.Namespace, model: "Model", report: Report) -> Extras | None:
    if not any([args.first_stage, args.reduced_form, args.control, args.statistic, args.test]):
        return None
    controls = [unicodedata.normalize("NFC", name) for name in args.control]
    options: dict[str, Any] = {"robust": True} if args.robust else {}
    if args.parameter:
        options["parameter"] = unicodedata.normalize("NFC", args.parameter)
    fit = model.fit("2sls")
    stages = [model.first_stage(name) for name in report.regressors if args.first_stage]
    stages += [model.reduced_form()] if args.reduced_form else []
    found = [model.confidence_set(t, level=args.level, **options) for t in dict.fromkeys(args.test)]
    column = Column("")
    column.add(found)
    results: list[Any] = [fit, *stages, *found, report.diagnostics]
    results += [report.overidentification] if report.overidentification else []
    shown = table({"(1)": results}, controls=controls, statistics=args.statistic or None)
    estimates, errors = (fit.control_params, fit.control_std_errors) if controls else ({}, {})
    figures = {
        "stages": [_stage(stage) for stage in stages],
        "controls": [
            {"control": w, "estimate": estimates[w], "std_error": errors[w]} for w in controls
        ],
        "further_sets": [
            {"method": each.method, "regressor": each.name, "intervals": each.intervals}
            for each in column.sets
        ],
    }
    return Extras(shown, for_json(figures))


def _stage(stage: Stage) -> dict[str, Any]:
    names = ("method", "outcome", "se_type", "f", "conditional_f", "partial_r2")
    rows = stage.tidy()[["estimate", "std_error"]].rename_axis("instrument").reset_index()
    figures = {name: getattr(stage, name) for name in names}
    return figures | {"coefficients": rows.to_dict("records")}
