"""Text to `Formula`. The text is parsed, never run: only the syntax listed here gets through."""

import ast
import difflib
import math
import re
from collections.abc import Collection, Mapping
from functools import reduce

from noisyagg_cli.formulas.names import WORD, is_name, normal_name, with_plain_operators
from noisyagg_cli.formulas.operations import FUNCTIONS
from noisyagg_cli.formulas.tree import Formula, Node, number, variable

MAX_CHARACTERS = 2000
MAX_DEPTH = 100
MAX_STACKED_POWERS = 3

CONSTANTS = {"pi": math.pi, "e": math.e}
_ALIASES = {
    "ln": "log",
    "arcsin": "asin",
    "arccos": "acos",
    "arctan": "atan",
    "arctan2": "atan2",
    "minimum": "min",
    "maximum": "max",
}
_NUMBER = r"0[xob][0-9a-f_]+|(?:[0-9][0-9_]*\.?[0-9_]*|\.[0-9][0-9_]*)(?:e[-+]?[0-9][0-9_]*)?"
_TOKEN = re.compile(
    rf"(?P<number>(?i:{_NUMBER}))|(?P<word>{WORD.pattern})|(?P<junction>&&?|\|\|?)"
    r"|(?P<stray>[^-+*/<>=!(),\s])"
)
_KEYWORDS = ("and", "or", "not", "if", "else")
_GRAMMAR = "may hold only numbers, names, + - * / ^, comparisons and calls such as exp(x)"
_SYMBOLS: dict[type[ast.AST], str] = {
    ast.Add: "+",
    ast.Sub: "-",
    ast.Mult: "*",
    ast.Div: "/",
    ast.Pow: "^",
    ast.Lt: "<",
    ast.LtE: "<=",
    ast.Gt: ">",
    ast.GtE: ">=",
    ast.Eq: "==",
    ast.NotEq: "!=",
    ast.And: "&",
    ast.Or: "|",
}


def parse_formula(
    text: str, variables: Collection[str] = (), parameters: Mapping[str, float] | None = None
) -> Formula:
    """Raises ValueError, with a message for the formula's author."""
    if len(text) > MAX_CHARACTERS:
        raise ValueError(f"is longer than the limit of {MAX_CHARACTERS} characters")
    if "#" in text:
        raise ValueError("holds a '#'. Put comments outside the formula's quotes")
    numbers: dict[str, float] = {}
    for written, value in (parameters or {}).items():
        name = normal_name(written)
        if name in variables or name in numbers or not is_name(written):
            raise ValueError(f"cannot have a parameter called {written!r}. Rename it")
        numbers[name] = value
    source = _as_python(text, {*variables, *numbers})
    try:
        syntax = ast.parse(source, mode="eval")
    except (SyntaxError, ValueError, RecursionError, MemoryError):
        if re.search(r"(?<![<>=!])=(?!=)", source):
            raise ValueError(
                "has a single =. Compare with ==, < or >, and give it no name"
            ) from None
        raise ValueError(
            "cannot be read as a formula. Match the brackets, and write products with *, as in 2*x"
        ) from None
    return Formula(_Translator(variables, CONSTANTS | numbers).translate(syntax.body, 0, 0))


def _as_python(text: str, defined: Collection[str]) -> str:
    """The formula as source that Python's parser reads as it was meant, and without a warning.

    Each name gets a leading `_`, so that none is reserved, as `lambda` is. `&` and `|` become
    `and` and `or`, since Python would apply them before the comparisons beside them.
    """

    def rewrite(token: re.Match[str]) -> str:
        if token["number"]:
            return f" {token[0]} "
        if token["junction"]:
            return " and " if "&" in token[0] else " or "
        if token["stray"] or not is_name(token[0]):
            raise ValueError(f"{_GRAMMAR}, but has {token[0]!r}")
        name = normal_name(token[0])
        return f" {name} " if name in _KEYWORDS and name not in defined else f" _{name} "

    return " ".join(_TOKEN.sub(rewrite, with_plain_operators(text)).split())


def _apply(operation: str, *children: Node) -> Node:
    node = Node(operation, children)
    if all(child.operation == "number" for child in children):
        return number(_finite(float(Formula(node).evaluate({}))))
    return node


def _finite(value: float) -> float:
    if not abs(value) <= 1e300:
        raise ValueError("has a part that is infinite or undefined, such as 1/0 or 10^400")
    return float(value)


def _unknown(kind: str, name: str, known: Collection[str]) -> ValueError:
    parts = [each for each in known if each.startswith(f"{name}_")][:3]
    close = " or ".join(parts or difflib.get_close_matches(name, known, n=1))
    hint = f"Did you mean {close}?" if close else f"Known are: {', '.join(known)}"
    return ValueError(f"uses the unknown {kind} {name!r}. {hint}")


class _Translator:
    def __init__(self, variables: Collection[str], numbers: Mapping[str, float]) -> None:
        self.variables = variables
        self.numbers = numbers
        self.visits = 0

    def translate(self, syntax: ast.AST, depth: int, powers: int) -> Node:
        # Chained comparisons visit their middle terms twice, so nesting them could explode.
        self.visits += 1
        if depth > MAX_DEPTH or self.visits > 2 * MAX_CHARACTERS:
            raise ValueError(f"is nested too deeply (the limit is {MAX_DEPTH} operations)")
        if powers > MAX_STACKED_POWERS:
            raise ValueError(f"has a tower of more than {MAX_STACKED_POWERS} powers")

        def below(child: ast.AST, raised: bool = False) -> Node:
            return self.translate(child, depth + 1, powers + raised)

        match syntax:
            case ast.Constant(value=int() | float() as value) if not isinstance(value, bool):
                return number(_finite(value))
            case ast.Name(id=name):
                return self._name(name.removeprefix("_"))
            case ast.UnaryOp(op=ast.UAdd(), operand=operand):
                return below(operand)
            case ast.UnaryOp(op=ast.USub(), operand=operand):
                return _apply("*", number(-1.0), below(operand))
            case ast.UnaryOp(op=ast.Not(), operand=operand):
                return _apply("==", below(operand), number(0.0))
            case ast.BinOp(left=left, op=op, right=right) if type(op) in _SYMBOLS:
                return _apply(_SYMBOLS[type(op)], below(left), below(right, type(op) is ast.Pow))
            case ast.BoolOp(op=junction, values=terms):
                return _fold(_SYMBOLS[type(junction)], [below(term) for term in terms])
            case ast.Compare(left=left, ops=ops, comparators=rest) if all(
                type(op) in _SYMBOLS for op in ops
            ):
                pairs = zip(ops, [left, *rest], rest, strict=False)
                tests = [_apply(_SYMBOLS[type(op)], below(a), below(b)) for op, a, b in pairs]
                return _fold("&", tests)
            case ast.IfExp(test=test, body=body, orelse=otherwise):
                return _apply("where", below(test), below(body), below(otherwise))
            case ast.Call(func=ast.Name(id=name), args=arguments, keywords=[]):
                return _call(name.removeprefix("_"), [below(argument) for argument in arguments])
            case ast.Tuple():
                raise ValueError("has a stray comma. Write decimals with a point, as in 0.5")
        raise ValueError(_GRAMMAR)

    def _name(self, name: str) -> Node:
        if name in self.variables:
            return variable(name)
        if name in self.numbers:
            return number(self.numbers[name])
        raise _unknown("name", name, [*self.variables, *self.numbers])


def _fold(operation: str, terms: list[Node]) -> Node:
    if len(terms) > MAX_DEPTH:
        raise ValueError(f"has more than {MAX_DEPTH} terms in one call or condition")
    return reduce(lambda a, b: _apply(operation, a, b), terms)


def _call(written: str, arguments: list[Node]) -> Node:
    name = _ALIASES.get(written.lower(), written.lower())
    if name not in FUNCTIONS:
        raise _unknown("function", written, FUNCTIONS)
    if name in ("min", "max") and len(arguments) > 2:
        return _fold(name, arguments)
    wanted = len(FUNCTIONS[name].partials)
    if len(arguments) != wanted:
        raise ValueError(f"gives {written} {len(arguments)} arguments, but it takes {wanted}")
    return _apply(name, *arguments)
