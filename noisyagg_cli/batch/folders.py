"""Finding the folder of a point that was first planned on another processor.

A folder is named by a hash of its point's settings, so a change in the last bit of one number gives
another name. If a point has no folder, we therefore collect the numbers that the sweep's earlier
points used. Where one of them differs from a number of this point only by rounding, we substitute
it, hash the settings again, and look for a folder of that name.
"""

import bisect
import contextlib
import itertools
import os
import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from noisyagg_cli.batch.checks import Checked, name_of, naming_settings, request_at
from noisyagg_cli.batch.memo import Memo
from noisyagg_cli.batch.pace import paced
from noisyagg_cli.catalogue import EXPERIMENTS
from noisyagg_cli.config.loader import Config
from noisyagg_cli.config.sweeps import Range, SweepSection
from noisyagg_cli.config.yaml_reader import Key, parse_yaml
from noisyagg_cli.errors import InputError
from noisyagg_cli.running.control import Control
from noisyagg_cli.running.last_bits import map_numbers, numbers_in, rounding_error
from noisyagg_cli.running.reuse import stored_identity
from noisyagg_cli.storage.hdf5 import read_hdf5

Numbers = tuple[tuple[Key, float], ...]
# A folder's name, its values of the swept keys, and its numbers that differ from the config's.
Place = tuple[str, dict[str, Any], Numbers]

_MOST_NAMES_TRIED = 4096
# The relative error of a range's values before they are rounded, for ends up to 1e30.
_RANGE_ERROR = 3e-14


@dataclass
class Folders:
    """Matches the points of a sweep with the folders in its directory, `home`.

    The search is slow, so its results are cached in files. This class does not write them: it
    lists each cache file and its new content in `unsaved`, and `Plan.remember` writes them later.
    """

    home: Path
    section: SweepSection
    base: Config
    control: Control
    unsaved: list[tuple[Memo, Any]] = field(default_factory=list)

    def find(self, checked: Checked, values: list[dict[str, Any]]) -> list[Place]:
        """The place of each point: its own, unless only another processor's name has a folder."""
        places: list[Place] = [(*own, ()) for own in zip(checked.names, values, strict=True)]
        present = self._listing()
        unclaimed, missing = present - set(checked.names), set(checked.names) - present
        numbers = self._planned_numbers(checked.numbers)
        if not (unclaimed and missing):
            return places
        results = list(filter(os.path.exists, map(self._result_in, sorted(unclaimed))))
        # A cached search is valid until the points, the spare folders or their results change.
        cache_key = [checked.names, sorted(unclaimed), len(results)]
        memo = Memo(self.home / ".found", cache_key)
        if (found := memo.recall()) is None:
            for path in paced(results, "reading earlier points", self.control):
                numbers.update(_stored_numbers(path))
            lost = [place for place in places if place[0] in missing]
            found = self._search(lost, unclaimed, sorted(numbers))
            self.unsaved.append((memo, found))
        for index, (own, swept, _) in enumerate(places):
            if own in missing and own in found:
                name, rounded, others = found[own]
                places[index] = name, swept | rounded, tuple((tuple(k), v) for k, v in others)
        return places

    def _listing(self) -> set[str]:
        try:
            names = os.listdir(self.home)  # noqa: PTH208
        except OSError:  # reading the points will tell of any trouble
            return set()
        return {name for name in names if re.fullmatch(r"[0-9a-f]{16}", name)}

    def _planned_numbers(self, own: list[float]) -> set[float]:
        """The numbers of every plan so far. Points that are only queued have no result to ask."""
        memo = Memo(self.home / ".numbers", None)
        numbers = set(memo.recall() or ())
        if not numbers.issuperset(own):
            numbers.update(own)
            self.unsaved.append((memo, sorted(numbers)))
        return numbers

    def _result_in(self, name: str) -> Path:
        return self.home / name / f"{EXPERIMENTS[self.section.command].kind}.h5"

    def _search(
        self, lost: list[Place], unclaimed: set[str], numbers: list[float]
    ) -> dict[str, Place]:
        """The places of those `lost` points that have one, with only the values that change."""
        found: dict[str, Place] = {}
        free, roundings = set(unclaimed), self._other_roundings()
        for own, values, _ in paced(lost, "looking for earlier points", self.control):
            choices = [
                [value, *roundings.get((key, repr(value)), ())] for key, value in values.items()
            ]
            for chosen in itertools.product(*choices):
                other = dict(zip(values, chosen, strict=True))
                candidates = self._names(other, numbers)
                name, substituted = next(((n, s) for n, s in candidates if n in free), (None, ()))
                if name is not None:
                    changed = {key: value for key, value in other.items() if value != values[key]}
                    found[own] = name, changed, substituted
                    free.remove(name)
                    break
        return found

    def _other_roundings(self) -> dict[tuple[str, str], list[float]]:
        """For a swept key and the repr of a range's value, what else that might be rounded to."""
        found: dict[tuple[str, str], list[float]] = {}
        for key, given in self.section.over.items():
            if isinstance(given, Range):
                own = given.values(counts=False)
                for factor in (1 - _RANGE_ERROR, 1 + _RANGE_ERROR):
                    ends = {"start": factor * given.start, "to": factor * given.to}
                    moved = given.model_copy(update=ends).values(counts=False)
                    for value, other in zip(own, moved, strict=True):
                        if other != value:
                            found.setdefault((key, repr(value)), []).append(other)
        return found

    def _names(self, values: dict[str, Any], numbers: list[float]) -> Iterator[tuple[str, Numbers]]:
        """A point's name for each choice among the ascending `numbers` that are near its own."""
        with contextlib.suppress(InputError):  # a value that is rounded otherwise may be invalid
            request = request_at(self.section.command, self.base, values)
            settings, choices = naming_settings(request, values), {}
            for key, value in numbers_in(settings):
                error = rounding_error(request.config, key, value)
                first = bisect.bisect_left(numbers, value - error)
                near = numbers[first : bisect.bisect_right(numbers, value + error)]
                if others := [other for other in near if other != value]:
                    choices[key] = [*others, value]
            for chosen in itertools.islice(itertools.product(*choices.values()), _MOST_NAMES_TRIED):
                pairs = tuple(zip(choices, chosen, strict=True))
                yield name_of(map_numbers(settings, dict(pairs).get)), pairs


def _stored_numbers(result: Path) -> list[float]:
    """The numbers in the identity and the `time` of a result; none if it cannot be read."""
    try:
        with read_hdf5(result) as file:
            identity, config = stored_identity(file.attrs), file.attrs["config"]
        # Parsing the rest of the config would take many times as long.
        time = re.search(r"^time:.*(\n .*)*", config, re.MULTILINE)
        stored = [identity, time and parse_yaml(time[0], str(result)).data]
    except InputError:
        return []
    return [value for _, value in numbers_in(stored)]
