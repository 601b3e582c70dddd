"""Keys that may hold one of several kinds of section, which are told apart by `type` or by shape.

A config uses few of the dozens of kinds, and pydantic takes milliseconds to prepare each. So a kind
is prepared only once a value of it is met. The name and the docstring of a section's class appear
in the manual and in the JSON Schema.
"""

import threading
from collections.abc import Callable, Iterable, Mapping
from functools import cache, partial
from typing import Annotated, Any, Union, get_args

from pydantic import Discriminator, SerializationInfo, Tag, TypeAdapter, create_model
from pydantic_core import PydanticKnownError, core_schema

from noisyagg_cli.config.values import Section, spelling

# Two threads must not prepare one class at the same time.
_preparing = threading.RLock()


class TaggedUnion:
    """Metadata for `Annotated`, which validates a value as the type `members[tag_of(value)]()`.

    Type checkers see only the annotated type, so the members may be classes made at run time.
    """

    def __init__(
        self, members: Mapping[str, Callable[[], Any]], tag_of: Callable[[Any], Any]
    ) -> None:
        self._members, self._tag_of = members, tag_of
        self._validators: dict[str, Callable[[Any], Any]] = {}

    def __get_pydantic_core_schema__(self, *_: object) -> core_schema.CoreSchema:
        dump = core_schema.plain_serializer_function_ser_schema(_dump, info_arg=True)
        return core_schema.no_info_plain_validator_function(self._validate, serialization=dump)

    def __get_pydantic_json_schema__(self, _: object, handler: Any) -> Any:
        tagged = tuple(Annotated[member(), Tag(tag)] for tag, member in self._members.items())
        union = Annotated[Union[tagged], Discriminator(self._tag_of)]  # type: ignore[valid-type]  # noqa: UP007
        return handler(TypeAdapter(union).core_schema)

    def _validate(self, value: Any) -> Any:
        if (tag := self._tag_of(value)) is None:
            raise PydanticKnownError("union_tag_not_found", {"discriminator": "type"})
        if (tag := str(tag)) not in self._members:
            facts = {"discriminator": "type", "tag": tag, "expected_tags": " ".join(self._members)}
            raise PydanticKnownError("union_tag_invalid", facts)
        if tag not in self._validators:
            with _preparing:
                self._validators[tag] = _validator(self._members[tag]())
        return self._validators[tag](value)


def _validator(member: Any) -> Callable[[Any], Any]:
    if not hasattr(member, "model_rebuild") or get_args(member):
        return TypeAdapter(member).validate_python
    member.model_rebuild()
    return member.model_validate


def _dump(value: Any, options: SerializationInfo) -> Any:
    """A member of a union as plain data."""
    if isinstance(value, list):
        return [_dump(item, options) for item in value]
    if not isinstance(value, Section):
        return value
    names = ("by_alias", "exclude_none", "exclude_defaults", "exclude_unset")
    return value.model_dump(**{name: getattr(options, name) for name in names})


def by_type(
    kinds: Iterable[type[Section]], mixin: type[Section] | None = None, default: str | None = None
) -> TaggedUnion:
    """A union of sections, told apart by their key `type`, which may have a default.

    Each kind of section also gets the keys and methods of `mixin`.
    """

    def tag_of(value: Any) -> Any:
        if not isinstance(value, dict):
            return vars(value)["type"] if isinstance(value, Section) else None
        return default if value.get("type") is None else spelling(value["type"])

    tags = {get_args(kind.model_fields["type"].annotation)[0]: kind for kind in kinds}
    return TaggedUnion({tag: partial(_joined, kind, mixin) for tag, kind in tags.items()}, tag_of)


@cache
def _joined(kind: type[Section], mixin: type[Section] | None) -> type[Section]:
    """The subclass of `kind` that also has the keys and methods of `mixin`."""
    if mixin is None:
        return kind
    name, module = kind.__name__ + mixin.__name__, mixin.__module__
    section: Any = create_model(
        name, __base__=(mixin, kind), __module__=module, __doc__=kind.__doc__
    )
    # Pickle would look for the class in its module, and another process may not have made it yet.
    section.__reduce__ = lambda self: (_blank, (kind, mixin), self.__getstate__())
    return section


def _blank(kind: type[Section], mixin: type[Section]) -> Section:
    return object.__new__(_joined(kind, mixin))


def single_or_list(single: Any, many: Any = None) -> TaggedUnion:
    """A union of the type `many` for a list, by default of `single`s, and of `single`."""
    members = {"single": lambda: single, "list": lambda: many or list[single]}
    return TaggedUnion(members, lambda value: "list" if isinstance(value, list) else "single")
