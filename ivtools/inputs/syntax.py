"""A formula in fixest's or linearmodels' dialect: its words, and a tree for each of its parts.

Whatever stands in a pair of brackets is one token that holds others.
"""

import re
from collections.abc import Container, Iterator
from typing import NamedTuple

_CLOSING = {"(": ")", "[": "]", "{": "}"}
_TOKEN = re.compile(
    r"""(?P<space>\s*)(?:
      (?P<quoted>`[^`]*`|Q\(\s*(?:'[^']*'|"[^"]*")\s*\))
    | (?P<string>[rf]?(?:'(?:\\.|[^'\\])*'|"(?:\\.|[^"\\])*"))
    | (?P<number>(?:\d+(?:_\d+)*\.?\d*|\.\d+)(?:[eE][-+]?\d+)?(?![\w.]))
    | (?P<name>[\w.]+)
    | (?P<operator>\*\*|//|[=!<>]=|<<|>>|%in%|\#\#|\S))""",
    re.VERBOSE,
)
_FORMS = "Write 'y ~ w | fe | x ~ z' (the middle part is optional) or 'y ~ w + [x ~ z]'."
_SIGNS = ("+", "-")
_POWERS = ("^", "**")
_BY_PRECEDENCE = (("*", "/", "in", "%in%"), (":", "#", "##"), _POWERS)
_CALCULATING = ("==", "!=", "<", "<=", ">", ">=", "&", "!", "%", "//")


class Token(NamedTuple):
    kind: str  # quoted, string, number, name, operator, or an opening bracket
    text: str
    space: str  # what stood before it
    inside: "Tokens" = ()

    @property
    def name(self) -> str:
        """The text without the marks that quote a column's name."""
        if self.kind != "quoted":
            return self.text
        return self.text[1:-1] if self.text[0] == "`" else self.text[2:-1].strip()[1:-1]


Tokens = tuple[Token, ...]


def tokenize(text: str) -> Tokens:
    levels: list[list[Token]] = [[]]
    opened: list[re.Match[str]] = []
    for found in _TOKEN.finditer(text):
        kind = str(found.lastgroup)
        word = found[kind]
        if word in _CLOSING:
            opened.append(found)
            levels.append([])
        elif opened and word == _CLOSING[opened[-1]["operator"]]:
            first, inside = opened.pop(), tuple(levels.pop())
            whole = text[first.start("operator") : found.end()]
            levels[-1].append(Token(first["operator"], whole, first["space"], inside))
        elif word in (*_CLOSING.values(), "`", "'", '"'):
            break
        else:
            levels[-1].append(Token(kind, word, found["space"]))
    else:
        if not opened:
            return tuple(levels[0])
    raise ValueError(f"The formula {text!r} has unbalanced brackets or quotes.")


def spell(tokens: Tokens) -> str:
    """The tokens as they were typed."""
    return "".join(token.space + token.text for token in tokens).strip()


def split(tokens: Tokens, marks: Container[str]) -> list[Tokens]:
    cuts = [-1, *(k for k, token in enumerate(tokens) if token.text in marks), len(tokens)]
    return [tokens[start + 1 : stop] for start, stop in zip(cuts, cuts[1:], strict=False)]


def with_neighbours(tokens: Tokens) -> Iterator[tuple[Token, Token, Token]]:
    """Each token between the one before it and the one after. Commas stand in at the ends."""
    edge = (Token("operator", ",", ""),)
    return zip(edge + tokens, tokens, tokens[1:] + edge, strict=False)


class Node(NamedTuple):
    """A piece of a formula.

    `kind` is "factor", "number", "+" (a sum of any length), "-" (one negated child), "("
    (one child), a binary operator, or "[" and "[[" (a fixed effect, then its slopes).
    """

    kind: str
    tokens: Tokens
    children: tuple["Node", ...] = ()
    signs: Tokens = ()  # the + before a summand

    @property
    def text(self) -> str:
        return spell(self.tokens)

    def leaves(self) -> Iterator["Node"]:
        if not self.children:
            yield self
        for child in self.children:
            yield from child.leaves()

    def unwrapped(self) -> "Node":
        """The node without parentheses around it."""
        alone = self.kind in ("(", "+") and len(self.children) == 1
        return self.children[0].unwrapped() if alone else self


def parse_formula(formula: str) -> list[Node]:
    """The outcome, the controls, the fixed effects, the regressors and the instruments."""
    if not isinstance(formula, str):
        raise ValueError(f"The formula must be a string. {_FORMS}")
    tokens = _in_fixest_order(tokenize(formula))
    pieces = split(tokens, ("~", "|"))
    shape = "".join(token.text for token in tokens if token.text in ("~", "|"))
    if shape not in ("~|~", "~||~") or not all(pieces):
        raise ValueError(f"Cannot read {formula!r} as a model with instruments. {_FORMS}")
    if shape == "~|~":
        pieces.insert(2, tokenize("0"))
    return [parse_sum(piece, slopes=k == 2) for k, piece in enumerate(pieces)]


def _in_fixest_order(tokens: Tokens) -> Tokens:
    """Move linearmodels' `[x ~ z]` to the end, and open lfe's closing `| (x ~ z)`."""
    for k, (before, token, after) in enumerate(with_neighbours(tokens)):
        if token.kind not in "[(" or len(split(token.inside, ("~",))) != 2:
            continue
        if before.text == "|" and k == len(tokens) - 1:
            return tokens[:k] + token.inside
        if token.kind == "[" and before.kind == "operator":
            if before.text not in ("+", "~") or after.text not in (",", "|", *_SIGNS):
                raise ValueError(f"The part in square brackets must be a term of its own. {_FORMS}")
            start = tokens[: k - 1] if before.text == "+" else tokens[:k] + tokenize(" 1")
            return start + tokens[k + 1 :] + tokenize("|") + token.inside
    return tokens


def parse_sum(tokens: Tokens, slopes: bool = False) -> Node:
    """The tree of one part. With `slopes`, `fe[x]` is fixest's varying slope."""
    starts = [
        k
        for k, (before, token, _) in enumerate(with_neighbours(tokens))
        if token.text in _SIGNS and before.kind != "operator"
    ]
    if any(token.text in _CALCULATING for token in tokens):
        remedy = "put the whole calculation inside I()" if starts else f"write I({spell(tokens)})"
        raise ValueError(f"Cannot read {spell(tokens)!r} as terms of a formula: {remedy}.")
    pieces = [tokens[a:b] for a, b in zip([0, *starts], [*starts, len(tokens)], strict=True)]
    try:
        return Node("+", tokens, tuple(_signed(piece, slopes) for piece in pieces))
    except SyntaxError as error:
        raise ValueError(f"Cannot read {spell(tokens)!r} in the formula: {error}.") from None


def _signed(tokens: Tokens, slopes: bool) -> Node:
    signs = next((k for k, token in enumerate(tokens) if token.text not in _SIGNS), len(tokens))
    node = _product(tokens[signs:], slopes)
    negative = sum(token.text == "-" for token in tokens[:signs]) % 2
    return Node("-", tokens, (node,)) if negative else node._replace(signs=tokens[:signs])


def _product(tokens: Tokens, slopes: bool) -> Node:
    if not tokens:
        raise SyntaxError("a term is missing")
    if tokens[0].text in _SIGNS:
        return _signed(tokens, slopes)
    for level in _BY_PRECEDENCE:
        if places := [k for k in range(1, len(tokens) - 1) if tokens[k].text in level]:
            k = places[0] if level == _POWERS else places[-1]
            sides = _product(tokens[:k], slopes), _product(tokens[k + 1 :], slopes)
            return Node(tokens[k].text.strip("%"), tokens, sides)
    return _atom(tokens, slopes)


def _atom(tokens: Tokens, slopes: bool) -> Node:
    first, last = tokens[0], tokens[-1]
    if stray := [token for token in tokens if token.kind == "operator"]:
        raise SyntaxError(f"{stray[0].text!r} is out of place")
    if first.kind == "string":
        raise SyntaxError(f"a name goes between backticks, as `{first.text[1:-1]}`")
    if first.kind == "[":
        raise SyntaxError("square brackets hold [x ~ z], once")
    if not all(map(_continues, tokens[1:])):
        raise SyntaxError("join terms with +, and put a name with spaces between backticks")
    if slopes and last.kind == "[" and tokens[-2].text.split(".")[-1] != "str":
        alone = [token.kind for token in last.inside] == ["["]
        listed = split(last.inside[0].inside if alone else last.inside, (",",))
        children = _atom(tokens[:-1], False), *map(parse_sum, listed)
        return Node("[[" if alone else "[", tokens, children)
    if len(tokens) == 1 and first.kind == "number":
        return Node("number", tokens)
    calculates = any(token.text in _CALCULATING for token in first.inside)
    if len(tokens) == 1 and first.kind == "(" and not calculates:
        return Node("(", tokens, (parse_sum(first.inside, slopes),))
    return Node("factor", tokens)


def _continues(token: Token) -> bool:
    """Whether the token is a call, a subscript or an attribute of what precedes it."""
    return token.kind in "([" or (token.kind == "name" and token.text.startswith("."))
