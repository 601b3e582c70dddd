"""Puts the keys of a config in their normal form, and refuses names that only look different.

Unicode has several characters for some letters, such as the Greek mu and the micro sign. Formulas
read them as one name, so the keys that define names must be read in the same way.
"""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

from noisyagg_cli.config.document import Document, Key, dotted, texts_in, walk
from noisyagg_cli.formulas.names import normal_name, words_of

# The top-level keys that define the names which any formula may use.
_DEFINING_KEYS = ("parameters", "species", "mean_fields")


def normal_key(key: Any) -> Any:
    """A key, which may be a dotted one, with each name in its normal form."""
    plain = not isinstance(key, str) or key.isascii()
    return key if plain else ".".join(map(normal_name, key.split(".")))


def with_normal_keys(document: Document) -> Document:
    """The document with normal keys. Raises InputError if two different spellings become one."""
    if not isinstance(data := document.data, dict) or _is_ascii(data):
        return document
    definitions = (data[key] for key in _DEFINING_KEYS if isinstance(data.get(key), dict | list))
    defined = {str(name) for names in definitions for name in names}
    sections = [(place, value) for place, value in walk(data) if isinstance(value, dict)]
    if all(normal_key(key) == key for key in defined.union(*(keys for _, keys in sections))):
        return document
    if clashes := [c for place, section in sections for c in _clashes(section, place, defined)]:
        document.raise_problems(clashes)
    lines = {tuple(map(normal_key, key)): line for key, line in document.lines.items()}
    return replace(document, data=_renamed(data), lines=lines)


def _is_ascii(data: Any) -> bool:
    """Whether all keys and texts in nested data are ASCII, and so in their normal form."""
    if isinstance(data, dict):
        return all(map(_is_ascii, data)) and all(map(_is_ascii, data.values()))
    if isinstance(data, list):
        return all(map(_is_ascii, data))
    return not isinstance(data, str) or data.isascii()


def _renamed(data: Any) -> Any:
    """A copy of nested data with every key in its normal form."""
    if isinstance(data, dict):
        return {normal_key(key): _renamed(item) for key, item in data.items()}
    return [_renamed(item) for item in data] if isinstance(data, list) else data


def _clashes(section: dict[Any, Any], place: Key, defined: set[str]) -> Iterator[tuple[Key, str]]:
    """Yield each key of a section that is another form of a second name, with a message."""
    spellings: dict[Any, Any] = {}
    for key in section:
        if (first := spellings.setdefault(normal_key(key), key)) != key:
            yield _clash((*place, key), first)
    # A formula's local parameter hides a top-level name, which the formula must then not ask for.
    if place and isinstance(local := section.get("parameters"), dict):
        used = {word for text in texts_in(section) for word in words_of(text)}
        for other in sorted((defined & used) - local.keys()):
            hiding = (name for name in local if normal_key(name) == normal_name(other))
            yield from (_clash((*place, "parameters", name), other) for name in hiding)


def _clash(key: Key, other: str) -> tuple[Key, str]:
    cause = f"is another form of {other} ({key[-1]!a} and {other!a})"
    return key, f"{dotted(key)} {cause}, so they are one name. Rename one."
