"""From the tree of one part of a formula to its terms.

The operators are Wilkinson and Rogers's, as in R. Where they would drop or fold what looks like
arithmetic, the part is refused, with the spelling that computes it.
"""

from collections import Counter
from collections.abc import Iterable
from dataclasses import replace
from functools import reduce
from itertools import takewhile

import numpy as np

from ivtools.errors import warn
from ivtools.inputs.expressions import possible_columns
from ivtools.inputs.syntax import Node, spell, split
from ivtools.inputs.variables import Factor, Term, Variables, label

INTERCEPT: Term = ()
_LOOK_UPS = ("loc", "iloc", "values")


def expand(
    node: Node, variables: Variables, intercept: bool = False, labels: bool = False
) -> list[Term]:
    """The terms, lowest order first. `intercept` says whether one is there unless removed.

    With `labels`, as among fixed effects or clusters, every factor is a label and ^ combines.
    """
    for summand in node.children:
        _refuse_slopes(summand, variables)
    terms = _Expansion(variables, labels).sum(node, [INTERCEPT] if intercept else [], True)
    return sorted((term for term in terms if term or not labels), key=len)


def expand_outcome(node: Node, variables: Variables) -> list[Term]:
    """The outcome's one term. No operator but the product has a meaning there."""

    def is_product(each: Node) -> bool:
        each = each.unwrapped()
        return each.kind in ("factor", "number", ":") and all(map(is_product, each.children))

    if node.unwrapped().kind == "number" or not is_product(node):
        raise _Expansion(variables, labels=False).refusal([node.unwrapped()], "is not one outcome")
    return expand(node, variables)


def _key(term: Term) -> tuple[str, ...]:
    return tuple(sorted(factor.label for factor in term))


def _distinct(terms: Iterable[Term]) -> list[Term]:
    first: dict[tuple[str, ...], Term] = {}
    for term in terms:
        first.setdefault(_key(term), term)
    return list(first.values())


def _products(left: list[Term], right: list[Term]) -> list[Term]:
    return _distinct(a + b for a in left for b in right)


def _folded(terms: list[Term]) -> list[Term]:
    return _distinct(tuple(dict.fromkeys(term)) for term in terms)


def _intercept_choice(node: Node) -> bool | None:
    """True for `1`, False for `0` and `-1`, and None for any other summand."""
    negative = node.kind == "-"
    number = node.children[0] if negative else node
    if number.kind != "number" or number.text not in ("0", "1"):
        return None
    return (number.text == "1") != negative


def _as_python(node: Node) -> str:
    """The node read as arithmetic."""
    texts = list(map(_as_python, node.children))
    if node.kind == "+":
        return _sum_as_python(node.children)
    if node.kind in ("(", "-"):
        return f"({texts[0]})" if node.kind == "(" else f"-{texts[0]}"
    if not texts:
        return f"({node.text[1:-1]})" if node.tokens[0].kind == "{" else node.text
    return {"^": "**", "**": "**", "/": " / "}.get(node.kind, " * ").join(texts)


def _sum_as_python(nodes: Iterable[Node]) -> str:
    first, *others = map(_as_python, nodes)
    return first + "".join(f" - {each[1:]}" if each[0] == "-" else f" + {each}" for each in others)


class _Expansion:
    def __init__(self, variables: Variables, labels: bool) -> None:
        self.variables, self.labels = variables, labels

    def refusal(self, nodes: list[Node], fault: str, outermost: bool = False) -> ValueError:
        """The error for summands that only make sense as arithmetic."""
        typed = spell(sum((node.signs + node.tokens for node in nodes[1:]), nodes[0].tokens))
        if categories := self._categories(*nodes):
            remedy = f"Nor is it arithmetic, since {categories[0].typed} is a category."
        elif outermost and _intercept_choice(nodes[0]) is False:
            remedy = f"To calculate it, write {nodes[0].text} + I({_sum_as_python(nodes[1:])})."
        else:
            remedy = f"To calculate it, write I({_sum_as_python(nodes)})."
        return ValueError(f"In a formula, {typed!r} {fault}. {remedy}")

    def _categories(self, *nodes: Node) -> list[Factor]:
        factors = self._factors(*nodes)
        return [each for each in factors if self.variables.columns(each).sparse is not None]

    def _factors(self, *nodes: Node) -> list[Factor]:
        leaves = [leaf for node in nodes for leaf in node.leaves() if leaf.kind == "factor"]
        return [self.variables.factor(leaf.tokens) for leaf in leaves]

    def _is_own_square(self, factor: Factor) -> bool:
        if self.labels and not factor.is_slope:
            return True
        values = self.variables.columns(factor).dense
        return bool(np.all((values == 0) | (values == 1) | np.isnan(values)))

    def sum(self, node: Node, start: list[Term], outermost: bool) -> list[Term]:
        terms = {_key(term): term for term in start}
        for k, child in enumerate(node.children):
            choice = _intercept_choice(child)
            if choice is not None and (outermost or choice):
                terms = terms | {(): INTERCEPT} if choice else {a: b for a, b in terms.items() if a}
                continue
            body = child.children[0] if child.kind == "-" else child
            if body.unwrapped().kind == "number":
                fault = "holds a number that is no term"
                raise self.refusal(_around(node, k, outermost), fault, outermost)
            found = self._terms(body)
            for term in self._without_squares(body, found) if outermost else found:
                if child.kind != "-":
                    terms.setdefault(_key(term), term)
                elif terms.pop(_key(term), None) is None:
                    fault = f"would only remove {body.text}, which is not among the terms"
                    raise self.refusal(_around(node, k, outermost), fault, outermost)
        return list(terms.values())

    def _terms(self, node: Node) -> list[Term]:
        """The terms, in which a factor may still stand twice."""
        match node.kind:
            case "factor":
                return [(self.variables.factor(node.tokens),)]
            case "number" if self.labels or node.text == "0":
                raise ValueError(
                    f"The number {node.text} cannot be crossed with a variable here. Arithmetic "
                    "goes inside I()."
                )
            case "number":
                return [INTERCEPT if node.text == "1" else (self.variables.factor(node.tokens),)]
            case "(":
                return self._terms(node.children[0])
            case "+":
                return self.sum(node, [], outermost=False)
            case "-":
                raise self.refusal([node], "is no term")
            case "[" | "[[":
                return self._slopes(node)
            case "**" | "^" if not (self.labels and node.kind == "^"):
                return self._power(node)
        return self._binary(node)

    def _binary(self, node: Node) -> list[Term]:
        sides = [child.unwrapped() for child in node.children]
        has_number = any({leaf.kind for leaf in side.leaves()} == {"number"} for side in sides)
        if node.kind in ("*", "/") and has_number:
            raise self.refusal([node], "holds a number that is no term")
        if node.kind == "/" and not self.labels and not self._categories(node):
            fault = "is no ratio: a/b stands for a + a:b, which nests b in groups if a is in C()"
            if sides[0].kind != "factor" or not self._is_own_square(*self._factors(sides[0])):
                raise self.refusal([node], fault)
            warn(str(self.refusal([node], fault)))
        left, right = map(self._terms, node.children)
        if node.kind in ("#", "##"):  # Stata takes a variable as a category unless it has c.
            left, right = (list(map(self.variables.as_categories, side)) for side in (left, right))
        if node.kind in ("/", "in"):
            outer, inner = (left, right) if node.kind == "/" else (right, left)
            together = _folded([tuple(factor for term in outer for factor in term)])
            return _distinct(outer + _products(together, inner))
        products = _products(left, right)
        if node.kind in ("#", "##"):
            products = list(map(self._with_powers, products))
        return _distinct(left + right + products) if node.kind in ("*", "##") else products

    def _power(self, node: Node) -> list[Term]:
        base, exponent = (child.unwrapped() for child in node.children)
        if node.kind == "^" and all(leaf.kind == "factor" for leaf in node.leaves()):
            factors = self.variables.as_categories(tuple(self._factors(node)))
            power = "" if self._categories(node) else f"A power is I({_as_python(node)}). "
            raise ValueError(
                f"In a formula, {node.text!r} combines labels only among the fixed effects. {power}"
                f"For a dummy for each combination, write {':'.join(f.typed for f in factors)}."
            )
        summands = [child for child in base.children if base.kind == "+" and child.text != "1"]
        is_sum = len(summands) > 1 and not {"-", "number"} & {each.kind for each in summands}
        if not (is_sum and exponent.text.isdecimal() and int(exponent.text) > 0):
            raise self.refusal([node], "is no power: it crosses terms with each other")
        terms = self._terms(base)
        copies = [terms] * min(int(exponent.text), len(terms))
        return reduce(lambda left, right: _folded(_products(left, right)), copies)

    def _slopes(self, node: Node) -> list[Term]:
        groups, *listed = node.children
        terms = [term for each in listed for term in expand(each, self.variables)]
        slopes = [tuple(map(self.variables.slope, term)) for term in terms]
        effects = self._terms(groups)
        return (effects if node.kind == "[" else []) + _products(effects, slopes)

    def _with_powers(self, term: Term) -> Term:
        def raised(factor: Factor, power: int) -> Factor:
            if power == 1 or self._is_own_square(factor):
                return factor
            squared = self.variables.factor(f"I(({factor.expression.text})**{power})")
            return replace(squared, typed=squared.label, is_slope=factor.is_slope)

        return tuple(raised(factor, power) for factor, power in Counter(term).items())

    def _without_squares(self, node: Node, terms: list[Term]) -> list[Term]:
        """The terms with each factor once, which changes nothing for dummies."""
        meant = _distinct(map(self._with_powers, terms))
        if meant == _folded(terms):
            return meant
        spelled = [":".join(factor.typed for factor in term) or "1" for term in meant]
        product = node.unwrapped()
        alone = product.kind == "*" and len({leaf.text for leaf in product.leaves()}) == 1
        raise ValueError(
            f"In a formula, {node.text!r} would count a variable once where it multiplies itself. "
            + (f"The product alone is {spelled[-1]}. " if alone else "")
            + f"For every term of it, write {' + '.join(spelled)}."
        )


def _refuse_slopes(summand: Node, variables: Variables) -> None:
    """Outside the fixed effects, pandas would read `fe[x]` as a look-up by row label."""
    for leaf in summand.leaves():
        *groups, last = leaf.tokens
        if last.kind != "[" or groups[-1].text.split(".")[-1] in _LOOK_UPS:
            continue
        if not any(name in variables.names for name, _ in possible_columns(last.inside)):
            continue
        remedy = "Move it there"
        if leaf.tokens == summand.tokens:
            alone = last.inside[0].kind == "["
            slopes = map(spell, split(last.inside[0].inside if alone else last.inside, (",",)))
            dummies = label(variables.as_categories((variables.factor(tuple(groups)),)))
            crossed = f"{dummies}:({' + '.join(slopes)})"
            remedy += f", or write {crossed if alone else f'{dummies} + {crossed}'}"
        raise ValueError(
            f"The varying slope {summand.text!r} is read only among the fixed effects. {remedy}."
        )


def _around(node: Node, k: int, outermost: bool) -> list[Node]:
    """The summands that the k-th was probably meant to be calculated with."""
    children = list(node.children)
    stop = k + 1 + (k == 0 and children[k].kind == "number")
    taken_off = takewhile(lambda x: x.kind == "-" and _intercept_choice(x) is None, children[stop:])
    return [*children[max(k - 1, 0) : stop], *taken_off] if outermost else children
