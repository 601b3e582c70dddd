"""Validates a document against a section, and words each mistake with its place and remedy."""

import re
from typing import Any, TypeVar

from pydantic import ValidationError

from noisyagg_cli.config.document import Document, Key, dotted
from noisyagg_cli.config.values import CONTEXT, Context, Section, closest

Validated = TypeVar("Validated", bound=Section)

_MAPPING = "must be a mapping of keys to values. Check its indentation, and the space after a colon"
# Our words for pydantic's types of error.
_WORDING = {
    "missing": "is missing. Add it",
    "model_type": _MAPPING,
    "dict_type": _MAPPING,
    "list_type": "must be a list, such as [1, 2]",
    "too_short": "must not be empty",
    "too_long": "has too many entries",
    "union_tag_not_found": "must be a mapping with a `type`, such as {type: …}",
}


def validate(section: type[Validated], document: Document, context: Context) -> Validated:
    """The document as that section. Raises one InputError that lists all its mistakes."""
    if not isinstance(document.data, dict):
        state = "is empty" if document.data is None else "is not a mapping of keys to values"
        document.raise_problems([((), f"{state}. `noisyagg init` offers examples to start from.")])
    token = CONTEXT.set(context)
    try:
        validated = section.model_validate(document.data)
    except ValidationError as error:
        document.raise_problems(_problems(error, context))
        raise
    finally:
        CONTEXT.reset(token)
    document.raise_problems([])
    return validated


def _problems(error: ValidationError, context: Context) -> list[tuple[Key, str]]:
    """The key and the message of each mistake that pydantic found."""
    problems, guesses = [], set()
    for detail in error.errors():
        kind, place = detail["type"], detail["loc"]
        if kind == "extra_forbidden":
            parent, name = _key_at(place[:-1]), str(place[-1])
            key, known = (*parent, name), context.valid_keys.get(name, [])
            hint = f"Known here: {', '.join(known)}."
            if guess := closest(name, known):
                guesses.add((*parent, guess))
                hint = f"Did you mean {dotted((*parent, guess))}?"
            problems.append((key, f"{dotted(key)} is not a setting. {hint}"))
        else:
            key = _key_at((*place, "type") if kind == "union_tag_invalid" else place)
            wording = _wording(detail)
            problems.append((key, f"{dotted(key)} {wording}{'' if wording.endswith('?') else '.'}"))
    # A misspelt key is also a missing one, which needs no second message.
    return [(key, text) for key, text in problems if not (key in guesses and "is missing" in text)]


def _key_at(place: Key) -> Key:
    """The key at an error's location, without the names of the members of unions."""
    return tuple(part for part in place if not re.fullmatch(r".*\[.*\]", str(part)))


def _wording(detail: Any) -> str:
    """What is wrong with a value, as the rest of a sentence that starts with its key."""
    kind, facts = detail["type"], detail.get("ctx", {})
    if kind == "value_error":
        return str(facts["error"])
    if kind == "union_tag_invalid":
        return _not_among(facts["tag"], facts["expected_tags"].split())
    if kind == "literal_error":
        return _not_among(str(detail["input"]), re.findall(r"'(.*?)'", facts["expected"]))
    return _WORDING.get(kind, f"is wrong: {detail['msg'].lower()}")


def _not_among(given: str, options: list[str]) -> str:
    """The message on a choice that is none of the options, with the nearest of them."""
    guess = closest(given, options)
    hint = f". Did you mean {guess}?" if guess else ""
    return f"must be one of {', '.join(options)}, not {given[:40]!r}{hint}"
