"""Puts the keys of a config in their normal form, and refuses names that only look different."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

from noisyagg_cli.config.parameters import texts_in
from noisyagg_cli.config.yaml_reader import Document, Key, dotted
from noisyagg_cli.formulas.names import normal_name, words_of

# The top-level keys that define the names which any formula may use.
_SHARED = ("parameters", "species", "mean_fields")


def normal_key(key: Any) -> Any:
    """A key, which may be a dotted one, with each name in its normal form."""
    return ".".join(map(normal_name, key.split("."))) if isinstance(key, str) else key


def with_normal_keys(document: Document) -> Document:
    """Raises InputError where two names that are spelt differently would become one."""
    if not isinstance(document.data, dict):
        return document
    definitions = (document.data.get(key) for key in _SHARED)
    shared = {str(name) for each in definitions if isinstance(each, dict | list) for name in each}
    if clashes := list(_clashes(document.data, (), shared)):
        document.raise_problems(clashes)
    lines = {tuple(map(normal_key, key)): line for key, line in document.lines.items()}
    return replace(document, data=_renamed(document.data), lines=lines)


def _renamed(data: Any) -> Any:
    if isinstance(data, dict):
        return {normal_key(key): _renamed(item) for key, item in data.items()}
    return [_renamed(item) for item in data] if isinstance(data, list) else data


def _clashes(data: Any, place: Key, shared: set[str]) -> Iterator[tuple[Key, str]]:
    if isinstance(data, list):
        for index, item in enumerate(data):
            yield from _clashes(item, (*place, index), shared)
    if not isinstance(data, dict):
        return
    spellings: dict[Any, Any] = {}
    for key, item in data.items():
        if (first := spellings.setdefault(normal_key(key), key)) != key:
            yield _clash((*place, key), first)
        yield from _clashes(item, (*place, key), shared)
    # A formula's own parameter hides a shared name, which the formula must then not ask for.
    if place and isinstance(own := data.get("parameters"), dict):
        used = {word for text in texts_in(data) for word in words_of(text)}
        for other in sorted((shared & used) - own.keys()):
            for name in own:
                if normal_key(name) == normal_name(other):
                    yield _clash((*place, "parameters", name), other)


def _clash(key: Key, other: str) -> tuple[Key, str]:
    forms = f"{key[-1]!a} and {other!a}"
    return (
        key,
        f"{dotted(key)} is another form of {other} ({forms}), so they are one name. Rename one.",
    )
