"""Reads YAML as plain data with the line of every key, and writes plain data as YAML.

PyYAML only parses. Scalars are read here, by YAML 1.2's rules, so `1e-3` is a number, while `yes`,
`010` and `1:30` stay text, and are refused where a number belongs.
"""

import contextlib
import itertools
import re
from pathlib import Path
from typing import Any

import yaml

from noisyagg_cli.config.document import Document, Key, dotted, map_leaves
from noisyagg_cli.errors import InputError
from noisyagg_cli.packing import MARK, PACKED, abridged
from noisyagg_cli.text import read_bytes, read_text

# Far more than any config needs. They stop a wrong file, or aliases that multiply or contain
# themselves, before those exhaust the memory or the stack.
MAX_BYTES = 256 * 1024
_MAX_PACKED_BYTES = 1024**3
MAX_DEPTH = 32
MAX_VALUES = 100_000

_INTEGER = re.compile(r"[-+]?(0|[1-9][0-9]{0,30})")
_FLOAT = re.compile(r"[-+]?((0|[1-9][0-9]*)(\.[0-9]*)?|\.[0-9]+)([eE][-+]?[0-9]+)?")
_WORD = re.compile(r"[a-zA-Z_]+")
_KEYWORDS = {"": None, "~": None, "null": None, "true": True, "false": False}
_STANDARD_TAG = re.compile(r"tag:yaml\.org,2002:(str|int|float|bool|null|map|seq)")


# libyaml is many times faster than PyYAML's own parser and emitter, but not every build has it.
_C_LOADER: Any = getattr(yaml, "CBaseLoader", yaml.BaseLoader)
_C_DUMPER: Any = getattr(yaml, "CSafeDumper", yaml.SafeDumper)
# The two differ on tags, `?`, escapes, rare characters, directives, and a comment that touches the
# sign of a block. Texts that may have any of these are left to PyYAML.
_CORNERS = re.compile(
    r"[!?\\\x7f-\x9f\u2028\u2029\ud800-\udfff\ufeff-\U0010ffff]|^%|[|>][-+\d]*#", re.MULTILINE
)


class _Composer(yaml.composer.Composer):
    """Joins a parser's events to nodes, and stops at deep nesting before the stack runs out."""

    depth = 0
    peek_event: Any  # of the parser

    def compose_node(self, parent: Any, index: Any) -> Any:
        self.depth += 1
        if self.depth > MAX_DEPTH:
            problem = f"nesting is deeper than the limit of {MAX_DEPTH} levels"
            raise yaml.MarkedYAMLError(problem=problem, problem_mark=self.peek_event().start_mark)
        node = super().compose_node(parent, index)
        self.depth -= 1
        return node


class _Loader(_Composer, yaml.BaseLoader):
    """Parses YAML to nodes."""


class _QuickLoader(_Composer, _C_LOADER):
    """Parses YAML to nodes with libyaml, whose own composer would crash at deep nesting."""

    def __init__(self, text: str) -> None:
        _C_LOADER.__init__(self, text)
        _Composer.__init__(self)


def _compose(text: str) -> yaml.Node | None:
    """The root node of a text. A syntax error is always described by PyYAML's own parser."""
    if not _CORNERS.search(text):
        with contextlib.suppress(yaml.YAMLError):
            return yaml.compose(text, _QuickLoader)
    return yaml.compose(text, _Loader)


class _Placeholders(list[str]):
    """Swaps packed arrays for short placeholders, since PyYAML takes seconds for each megabyte."""

    def taken_out(self, text: str) -> str:
        """The text with a numbered placeholder for each packed array, which is kept in the list."""

        def keep(match: re.Match[str]) -> str:
            self.append(match[0])
            return f"{MARK}1/{len(self) - 1}"

        return PACKED.sub(keep, text)

    def put_back(self, text: str) -> str:
        """The text with each placeholder replaced by its array."""
        return PACKED.sub(lambda match: self[int(match[2])], text) if self else text


def read_yaml(path: Path, what: str = "config") -> Document:
    """Read a YAML file, which messages call a `what`. Packed arrays don't count for its size."""
    packed = MARK.encode() in read_bytes(path, MAX_BYTES) if path.is_file() else False
    text = read_text(path, what, _MAX_PACKED_BYTES if packed else MAX_BYTES)
    if packed and len(abridged(text)) > MAX_BYTES:
        raise InputError(f"{path}: is too large for a {what}, even apart from its arrays.")
    return parse_yaml(text, str(path))


def parse_yaml(text: str, name: str) -> Document:
    """Parse YAML. Raises InputError for bad syntax, and keeps lesser mistakes in the document."""
    document, arrays = Document(name), _Placeholders()
    lines = arrays.taken_out(text).split("\n")
    for number, line in enumerate(lines, start=1):
        if re.match(r" *\t\s*[^\s#]", line):
            document.problems.append((number, "is indented with a tab. Indent with spaces."))
    try:
        root = _compose("\n".join(line.replace("\t", "  ") for line in lines))
    except yaml.YAMLError as error:
        if not document.problems:
            document.problems.append(_syntax_problem(error))
        document.raise_problems([])
    if root is not None:
        data = _Reader(document).read(root)
        document.data = map_leaves(data, str, lambda _, text: arrays.put_back(text))
    return document


def _syntax_problem(error: yaml.YAMLError) -> tuple[int, str]:
    """The line and the message for an error of PyYAML."""
    if not isinstance(error, yaml.MarkedYAMLError) or error.problem_mark is None:
        return 1, "holds a character that YAML does not allow. Save it as plain text."
    opened = error.context_mark
    context = f" ({error.context} on line {opened.line + 1})" if opened else ""
    remedy = "Check the indentation and the brackets, and put formulas in quotes."
    return error.problem_mark.line + 1, f"is not valid YAML: {error.problem}{context}. {remedy}"


class _Reader:
    """Turns PyYAML's nodes into data, and records lines and mistakes in the document.

    `count` is the number of values read so far, which grows with each use of an alias.
    """

    def __init__(self, document: Document) -> None:
        self.document, self.count = document, 0

    def read(self, node: yaml.Node, key: Key = (), depth: int = 0) -> Any:
        """The data of the node at `key`. An alias is expanded anew wherever it is used."""
        self.count += 1
        if self.count > MAX_VALUES or depth > MAX_DEPTH:
            place = f"{self.document.name}:{node.start_mark.line + 1}"
            limit = f"the limit of {MAX_VALUES} values or {MAX_DEPTH} levels"
            raise InputError(f"{place}: expands past {limit}. Use fewer aliases.")
        if not _STANDARD_TAG.fullmatch(node.tag):
            self._complain(node, f"{dotted(key)} has the tag {node.tag}. Remove it.")
        if isinstance(node, yaml.MappingNode):
            return self._mapping(node, key, depth + 1)
        if isinstance(node, yaml.SequenceNode):
            self._look_for_decimal_commas(node, key)
            for index, item in enumerate(node.value):
                self.document.lines[(*key, index)] = item.start_mark.line + 1
            return [self.read(item, (*key, i), depth + 1) for i, item in enumerate(node.value)]
        assert isinstance(node, yaml.ScalarNode)
        return node.value if node.style else _unquoted_value(node.value)

    def _mapping(self, node: yaml.MappingNode, key: Key, depth: int) -> dict[str, Any]:
        """A mapping's entries, with those that the merge key << inherits."""
        entries: dict[str, Any] = {}
        merged: dict[str, Any] = {}
        # Merges go first, so that the lines which remain are those of the keys that win.
        for label, value in sorted(node.value, key=lambda pair: pair[0].value != "<<"):
            name = label.value
            if not isinstance(name, str):
                self._complain(label, f"{dotted(key)} has a key that is not a name.")
            elif name == "<<":
                for source in value.value if isinstance(value, yaml.SequenceNode) else [value]:
                    inherited = self.read(source, key, depth)
                    if isinstance(inherited, dict):
                        merged = inherited | merged
                    else:
                        self._complain(label, "<< takes a mapping, as in <<: *base.")
            elif name in entries:
                first = self.document.lines[(*key, name)]
                twice = f"{dotted((*key, name))} is a duplicate of the key on line {first}."
                self._complain(label, f"{twice} Remove one of them.")
            elif node.flow_style and entries and value.value == "" and not _WORD.fullmatch(name):
                # To YAML, {c: 0,2} has a second key, 2, with no value.
                cut = f"{dotted((*key, [*entries][-1]))} is cut short by a comma before {name!r}."
                self._complain(label, f"{cut} Write decimals with a point, and quote formulas.")
            else:
                self.document.lines[(*key, name)] = label.start_mark.line + 1
                entries[name] = self.read(value, (*key, name), depth)
        return merged | entries

    def _look_for_decimal_commas(self, node: yaml.SequenceNode, key: Key) -> None:
        """Report a list such as [0,5, 1,5], in which only some commas have a space after them."""
        items = [item for item in node.value if isinstance(item, yaml.ScalarNode)]
        pairs = list(itertools.pairwise(items))
        tight = [(a, b) for a, b in pairs if b.start_mark.index - a.end_mark.index == 1]
        whole = all(_INTEGER.fullmatch(a.value) and b.value.isdigit() for a, b in tight)
        if 0 < len(tight) < len(pairs) and whole and not any("." in item.value for item in items):
            doubt = f"seems to hold a decimal comma, {tight[0][0].value},{tight[0][1].value}."
            remedy = "Write decimals with a point, and a space after each comma."
            self._complain(node, f"{dotted(key)} {doubt} {remedy}")

    def _complain(self, node: yaml.Node, message: str) -> None:
        self.document.problems.append((node.start_mark.line + 1, message))


def _unquoted_value(text: str) -> Any:
    """What a scalar without quotes stands for: None, a truth value, a number, or its text."""
    if text.lower() in _KEYWORDS:
        return _KEYWORDS[text.lower()]
    if _INTEGER.fullmatch(text):
        return int(text)
    return float(text) if _FLOAT.fullmatch(text) else text


class _Representer(yaml.representer.SafeRepresenter):
    """Represents data without aliases, and with lists of plain values on one line."""

    def ignore_aliases(self, data: Any) -> bool:
        return True

    def text(self, value: str) -> yaml.ScalarNode:
        # PyYAML would leave the text "1e-3" unquoted, and we would read it back as a number.
        style = None if _unquoted_value(value) == value else "'"
        return self.represent_scalar("tag:yaml.org,2002:str", value, style)

    def sequence(self, items: list[Any]) -> yaml.SequenceNode:
        flat = not any(isinstance(item, dict) for item in items)
        return self.represent_sequence("tag:yaml.org,2002:seq", items, flow_style=flat)


_Representer.add_representer(str, _Representer.text)
_Representer.add_representer(list, _Representer.sequence)


class _Dumper(_Representer, yaml.SafeDumper):
    """Writes YAML."""


class _QuickDumper(_Representer, _C_DUMPER):
    """Writes YAML with libyaml."""


def dump_yaml(data: Any) -> str:
    """Plain data as YAML that `parse_yaml` reads back exactly, with the keys in their order."""
    arrays = _Placeholders()
    data = map_leaves(data, str, lambda _, text: arrays.taken_out(text))
    dumper = _QuickDumper if isinstance(data, dict) and not _CORNERS.search(repr(data)) else _Dumper
    text = yaml.dump(data, Dumper=dumper, sort_keys=False, allow_unicode=True, width=1000)
    return arrays.put_back(text)
