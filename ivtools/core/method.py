"""A row of the tables of estimators and tests, and the checks that every call goes through."""

import inspect
import re
from collections.abc import Callable
from functools import cache
from typing import Any, Literal, NamedTuple

from ivtools.core.regression import Regression
from ivtools.errors import check_bounds, check_choice, check_flag, check_whole, suggest
from ivtools.results.docstrings import join_docstring, split_docstring

Options = dict[str, Any]
ManyControls = bool | Literal["cr2"]

_SECTIONS = "Parameters", "Returns", "References", "Examples"
_SHARED = """\
se : {"heterogeneous", "robust", "homoskedastic"}
    The default allows for many instruments and for effects that differ. The others allow for
    neither.
variance : {"cross_fit", "standard"}
    The cross-fit variance has more power far from the truth. It is the default, except with
    clusters, `many_controls` or `small_sample`.
many_controls : bool or "cr2"
    Correct for what partialling out many controls or fixed effects does to the data. Without it,
    a warning says when it is needed. "cr2" is a form that stays quick with large clusters.
small_sample : bool
    Take critical values from draws of random signs, which hold with few instruments or rows.
exact : bool
    Compute every sum in full. By default a large design gets a much quicker approximation.
draws : int
    The number of bootstrap draws.
multipliers : {"normal", "sign"}
    What multiplies the residuals in the sup-score bootstrap: by default normals for independent
    rows, and random signs for clusters.
rho : {"lasso", "post_lasso", "constant"}
    How the slope ρ(z) is fitted. "constant" is fast, but can reject too often if the slope varies.
basis : array_like, optional
    The columns on which ρ(z) is fitted, in place of the instruments.
constant : bool
    Add an unpenalised constant to the basis. Without it, weak instruments reject too often.
folds : int or "loo"
    The folds that cross-validate the lasso. "loo" leaves out one row or cluster at a time.
hat : {"ridge", "jackknife_ols", "principal_components"} or array_like
    The hat matrix H, by default "ridge". Your own n × n matrix must not depend on y or x.
components : int, optional
    The number of principal components. By default, enough for 90% of the variance, up to n/5.
standardize : bool
    Scale the instruments to one length before the ridge penalty or the principal components.
seed : int
    Fixes every random draw.
"""


class Method(NamedTuple):
    """An estimator or a test, and the models that it can honour. All honour weights.

    Attributes
    ----------
    build : callable
        The estimator's function, or what makes the test's `Procedure`.
    clusters, two_way, serial, shares : bool
        Whether it allows for one clustering, for two, for serial correlation and for sector shocks.
    several : bool
        Whether it takes several endogenous regressors.
    wide : bool
        Whether it takes as many instruments and controls as rows, or more.
    trims : bool
        Whether it drops rows first, and checks the ranks of what is left itself.
    """

    build: Callable[..., Any]
    clusters: bool = False
    several: bool = False
    wide: bool = False
    trims: bool = False
    two_way: bool = False
    serial: bool = False
    shares: bool = False


ANY_CLUSTERS = {"clusters": True, "two_way": True}
ANY_DEPENDENCE = ANY_CLUSTERS | {"serial": True, "shares": True}


def obstacle(regression: Regression, method: Method) -> str | None:
    """What the model has that the method cannot honour."""
    dependence = regression.dependence
    if dependence.correlated and not getattr(method, dependence.capability):
        return dependence.feature
    if regression.n_endogenous > 1 and not method.several:
        return f"{regression.n_endogenous} endogenous regressors"
    if not method.wide and regression.design.residual_df <= 0:
        return f"as many instruments and controls as rows ({regression.n:,}), or more"
    return None


def checked_call(
    kind: str, table: dict[str, Method], regression: Regression, name: str, options: Options
) -> tuple[Callable, Options]:
    """The method's `build` and the options that it takes, if it suits the model."""
    check_choice(kind, name, table)
    method = table[name]
    options = _known_options(name, method.build, options)
    if options.get("bounds") is not None and regression.n_endogenous == 1:
        options["bounds"] = check_bounds(options["bounds"])
    if found := obstacle(regression, method._replace(wide=method.wide or method.trims)):
        able = [
            key for key, each in table.items() if key != "wald" and not obstacle(regression, each)
        ]
        raise ValueError(
            f"{name!r} cannot handle a model with {found}. "
            f"The {kind}s that can handle this model: {', '.join(able)}."
        )
    if name not in ("ols", "wald") and not method.trims:
        regression.check_identified()
    return method.build, options


@cache
def option_defaults(build: Callable) -> Options | None:
    """A method's options with their defaults, or None if it passes any option on."""
    parameters = inspect.signature(build).parameters.values()
    if any(each.kind is each.VAR_KEYWORD for each in parameters):
        return None
    return {each.name: each.default for each in parameters if each.kind is each.KEYWORD_ONLY}


def check_many_controls(value: object) -> None:
    if not (isinstance(value, str) and value == "cr2"):
        check_flag("many_controls", value)


def _known_options(name: str, build: Callable, options: Options) -> Options:
    """The options that the method takes. Shared ones that cannot change its answer are left out."""
    known = option_defaults(build)
    flags = {"exact": False} | (known or {})
    for option, value in options.items():
        if option == "many_controls":
            check_many_controls(value)
        elif isinstance(flags.get(option), bool):
            check_flag(option, value)
        if option == "seed" and option in (known or ()):
            check_whole("seed", value, 0)
        changes_nothing = option == "many_controls" and not value
        harmless = changes_nothing or option in ("seed", "exact", "bounds")
        if known is not None and option not in known and not harmless:
            hint = suggest(option, known) if known else "It has none."
            raise ValueError(f"{name!r} has no option {option!r}. {hint}")
    return {key: value for key, value in options.items() if known is None or key in known}


def described_options(text: str) -> dict[str, str]:
    """The entries of a NumPy docstring's Parameters, by name."""
    entries = re.finditer(r"(?m)^(\w+) : .*\n(?: +.*\n)+", text)
    return {entry[1]: entry[0] for entry in entries}


def complete_docstrings(table: dict[str, Method]) -> None:
    """Fill in what the methods' docstrings share, so that it is written once.

    An option, the Returns or the References that one leaves out comes from the method before it in
    its file, or else from the list above.
    """
    before: dict[str, tuple[dict[str, str], dict[str, str]]] = {}
    for build in (row.build for row in table.values() if row.build.__doc__):  # -OO strips them
        summary, own = split_docstring(f"{inspect.getdoc(build)}\n")
        options, sections = before.get(build.__module__, (described_options(_SHARED), {}))
        options, sections = options | described_options(own.get("Parameters", "")), sections | own
        before[build.__module__] = options, sections
        if (names := option_defaults(build)) is not None:
            sections["Parameters"] = "".join(options.get(name, "") for name in names)
        build.__doc__ = join_docstring(summary, {key: sections.get(key, "") for key in _SECTIONS})
