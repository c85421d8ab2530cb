"""`ivtools report`: from a file and a formula to the printed report."""

import argparse
import ast
import fnmatch
import json
import re
import sys
import unicodedata
import warnings
from contextlib import suppress
from pathlib import Path
from typing import Any

import ivtools
from ivtools.cli import paper
from ivtools.cli.console import INCOMPLETE, say, write
from ivtools.core.mistakes import numeric_instruments, warn_of_mistakes
from ivtools.errors import check_level
from ivtools.results.display import as_html
from ivtools.results.report import Report

_ABOUT = """\
Print the estimate, confidence set and p-value to quote. --full shows every suitable method.

Write the formula in quotes, in either of these forms:
  outcome ~ controls | fixed effects | regressor ~ instruments   (the middle is optional)
  outcome ~ controls + [regressor ~ instruments]
Write 1 for no controls, and C(name) for dummies. A formula is code: run only one
that comes from someone you trust."""
_EXAMPLES = """\
examples:
  ivtools report wages.dta "lwage ~ black | yob | education ~ C(qob):C(yob)"
  ivtools report cases.csv "guilt ~ 1 | day | jail ~ C(judge)" --cluster day --format latex
  ivtools report macro.csv "dc ~ 1 | r ~ z1 + z2" --time quarter --lags 4 --first-stage

exit codes:
  0 done; 1 the data or formula cannot be used; 2 a flag is misused;
  3 the report was printed, but without its recommended set, its check or its plot"""

_REPEATED = {"action": "append", "default": []}
_READING: dict[str, tuple[str, str, dict[str, Any]]] = {
    "sheet": ("NAME", "the worksheet, R data frame or file in an archive", {}),
    "encoding": ("NAME", "the code page, such as cp1250", {}),
    "sep": ("CHAR", r"the character between fields; \t is a tab", {}),
    "decimal": ("CHAR", "the decimal mark, a point or a comma", {}),
    "header": ("ROW", "the row of the column names, counted from 1", {"type": int}),
    "footer": ("ROWS", "how many closing rows are notes or totals", {"type": int}),
    "missing": ("VALUE", "a further spelling of a missing value; may be repeated", _REPEATED),
    "numeric": ("COLUMN", "read this column as numbers; may be repeated", _REPEATED),
    "categorical": ("COLUMN", "read this column as categories; may be repeated", _REPEATED),
}


def add_command(commands: Any) -> None:
    command = commands.add_parser(
        "report",
        usage='ivtools report FILE "FORMULA" [options]',
        help="estimates, robust confidence sets and a verdict, from a data file",
        description=_ABOUT,
        epilog=_EXAMPLES,
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    add = command.add_argument
    add("file", metavar="FILE", help="a CSV, Stata, R, Excel, Parquet, Feather, SPSS or SAS file")
    add("formula", metavar="FORMULA", help="the model, in quotes")
    add("--cluster", metavar="COLUMN", help='clusters: a, "a + b" (two-way) or "a^b" (each pair)')
    add("--time", metavar="COLUMN", help="the order of the rows in time; it needs --lags")
    add("--lags", type=int, metavar="N", help="allow errors to be correlated over N periods")
    add("--shares", metavar="PATTERN", help='the shares in a shift-share design, such as "sic*"')
    add("--sector-cluster", type=int, metavar="N", help="group shares by N letters of their names")
    add("--weights", metavar="COLUMN", help="analytic weights")
    add("--level", type=_level, default=0.95, help="the confidence level (default: 0.95)")
    formats = ["text", "markdown", "latex", "json", "html"]
    add("--format", choices=formats, help="print the whole report, in this format")
    add("--full", action="store_true", help="print every method that suits the model")
    add("--check", action="store_true", help="try the tests on 1,000 samples like these data")
    add("--plot", metavar="FILE", help="also save the figure, as .png, .pdf or .svg")
    paper.add_flags(command)
    reading = command.add_argument_group(
        "reading the file", "The layout is detected. In doubt, a message names one of these."
    )
    for name, (metavar, meaning, extras) in _READING.items():
        reading.add_argument(f"--{name}", metavar=metavar, help=meaning, **extras)
    command.set_defaults(run=_report)


def _level(text: str) -> float:
    try:
        check_level(float(text))
    except ValueError:
        message = f"give a number from 0.5 to below 1, such as 0.95; got {text!r}"
        raise argparse.ArgumentTypeError(message) from None
    return float(text)


def _report(args: argparse.Namespace) -> int:
    # The reader composes the accents of column names, and some keyboards do not.
    formula, cluster, weights, time = (
        text and unicodedata.normalize("NFC", text)
        for text in (args.formula, args.cluster, args.weights, args.time)
    )
    paper.check_flags(args)
    model = _model(args, formula, cluster=cluster, weights=weights, time=time)
    report = model.report(level=args.level)
    extras, status = paper.extras(args, model, report), 0
    added = [extras] if extras else []
    try:
        if args.check:
            workers = 2 if model._sample.n > 2000 else 1
            found = ivtools.simulation.check(model, level=args.level, n_jobs=workers)
            added.append(paper.Extras(found._exported(True), {"check": found.to_dict()}))
    except ValueError as error:
        say("error", str(error))
        status = INCOMPLETE
    _print(report, added, args.format or "text", bool(args.format or args.full))
    if report._summary.failed:
        say("error", "The recommended set could not be computed. The report says why.")
        status = INCOMPLETE
    if args.plot is not None:
        try:
            _save_plot(report, Path(args.plot).expanduser())
        except (ValueError, OSError, RuntimeError) as error:
            reason = getattr(error, "strerror", None) or error
            say("error", f"The plot was not written to {args.plot}: {reason}")
            status = INCOMPLETE
    return status


def _model(args: argparse.Namespace, formula: str, **named: Any) -> "ivtools.Model":
    """Read only the model's columns, so that a fault in another does not matter."""
    # pyarrow and formulaic are slow to import, and `ivtools --help` needs neither.
    from ivtools.files import read_with
    from ivtools.files.options import Options
    from ivtools.inputs.expressions import UnknownColumn
    from ivtools.inputs.formula import formula_columns

    columns = formula_columns(formula, [text for text in named.values() if text is not None])
    optional = {name for name, needed in columns.items() if not needed}
    settings = {name: getattr(args, name) for name in _READING}
    wanted = None if args.shares else list(columns)
    data = read_with(args.file, Options(columns=wanted, optional=optional, **settings))
    if args.shares:
        if not (names := fnmatch.filter(data, unicodedata.normalize("NFC", args.shares))):
            raise ValueError(f"No column's name matches --shares {args.shares!r}.")
        named.update(shares=data[names], sector_cluster=[n[: args.sector_cluster] for n in names])
    try:
        model = ivtools.Model.from_formula(formula, data, lags=args.lags, **named)
    except UnknownColumn as error:
        # The reader knows all the file's columns, and so suggests a better one.
        read_with(args.file, Options(columns=[error.name], **settings))
        raise
    # The judges behind a leave-out mean are seldom in the formula.
    if not model._sample.mistakes and any(
        (z % 1).any() for _, z in numeric_instruments(model._sample)
    ):
        with suppress(ValueError, OSError):
            with warnings.catch_warnings(action="ignore"):
                others = read_with(args.file, Options(columns=None, **settings))
            if len(others) == len(data):
                warn_of_mistakes(model._regression, others, formula, False)
    return model


def _print(report: Report, added: list[paper.Extras], form: str, full: bool) -> None:
    shown: list[Any] = [report, *(each.table for each in added)]
    if sys.stdout is None:
        raise OSError("The output could not be written: standard output is closed.")
    if form == "text":
        text = "\n\n".join(
            each.to_text(sys.stdout.encoding or "utf-8", full=full) for each in shown
        )
    elif form == "json":
        content = report.to_dict() | {k: v for each in added for k, v in each.figures.items()}
        text = json.dumps(content, indent=2, allow_nan=False)
    elif form == "html":
        head = f'<meta charset="utf-8">\n<title>ivtools: {as_html(report.outcome)}</title>'
        body = "\n".join(each.to_html() for each in shown)
        text = f'<!DOCTYPE html>\n<html lang="en">\n{head}\n{body}\n</html>'
        text = text.encode("ascii", "xmlcharrefreplace").decode()
    else:
        text = "\n".join(getattr(each, f"to_{form}")() for each in shown)
        # LaTeX and Markdown files are UTF-8, whatever the code page of the console.
        if not sys.stdout.isatty() and hasattr(sys.stdout, "reconfigure"):
            sys.stdout.reconfigure(encoding="utf-8")
    write(sys.stdout, text.rstrip("\n"))


def _save_plot(report: Report, path: Path) -> None:
    import matplotlib

    if not path.suffix:
        raise ValueError("its name needs an ending, such as .png, .pdf or .svg.")
    matplotlib.use("agg")
    report.plot().savefig(path, dpi=200)


def with_flags(message: str) -> str:
    """Turn the reader's `missing=['a', 'b']` into `--missing a --missing b`."""
    string = r"""(?:'(?:[^'\\]|\\.)*'|"(?:[^"\\]|\\.)*")"""
    literal = rf"\[{string}(?:, {string})*\]|{string}|\d+"

    def flags(found: re.Match[str]) -> str:
        if found[2] is None:
            return f"--{found[1]}"
        value = ast.literal_eval(found[2])
        words = map(str, value if isinstance(value, list) else [value])
        return " ".join(_flag(found[1], word) for word in words)

    message = re.sub(
        r"(?<= )(cluster|time|lags|shares|parameter|robust)=(?:True|(?=\W|$))", r"--\1", message
    ).replace("sector_cluster=", "--sector-cluster")
    message = re.sub(r"(?<= )columns=", "the formula", message)
    return re.sub(rf"(?<!\S)({'|'.join(_READING)})=({literal})?", flags, message)


def _flag(name: str, word: str) -> str:
    """Double quotes work in every shell, unless the word has a character that they leave active."""
    if not re.fullmatch(r"\w+", word):
        quoted = repr(word) if re.search(r'["$`\\!]', word) else f'"{word}"'
        return f"--{name}{'=' if word.startswith('-') else ' '}{quoted}"
    return f"--{name} {word}"
