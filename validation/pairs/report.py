"""The outcomes of many pairs, as a table and as a verdict."""

from collections import Counter
from collections.abc import Iterable
from typing import NamedTuple

import yaml

from noisyagg_cli.packing import pack
from validation.crowding import FIRST_SEED
from validation.pairs.kinds import COMMANDS, KINDS, Pair

# Pairs that are all excused would hold without testing anything, so this share must be compared.
LEAST_COMPARED = 2 / 3


class Record(NamedTuple):
    """What the table needs of a pair."""

    kind: str
    commands: frozenset[str]
    outcome: str
    crowded: bool = False

    @classmethod
    def of(cls, pair: Pair) -> "Record":
        commands = frozenset(run.command for run in pair.runs)
        return cls(pair.kind, commands, pair.outcome, pair.seed >= FIRST_SEED)


class Row(NamedTuple):
    text: str
    agreed: int
    excused: int
    failed: int

    @property
    def holds(self) -> bool:
        return not self.failed and self.agreed >= LEAST_COMPARED * (self.agreed + self.excused)


def rows(records: list[Record]) -> list[Row]:
    """One for each kind of pair that was tried, for each command, and for the crowded models."""
    groups = {kind.text: [r for r in records if r.kind == name] for name, kind in KINDS.items()}
    for command in COMMANDS:
        groups[f"all that involve `{command}`"] = [r for r in records if command in r.commands]
    groups["all of the crowded models"] = [r for r in records if r.crowded]
    counts = {text: Counter(r.outcome for r in own) for text, own in groups.items() if own}
    return [Row(text, n["agreed"], n["excused"], n["failed"]) for text, n in counts.items()]


def table(found: Iterable[Row]) -> list[str]:
    lines = ["| pairs | compared, and agree | excused by a warning | failed |", "| --- " * 4 + "|"]
    return lines + [f"| {' | '.join(map(str, row))} |" for row in found]


def headline(pair: Pair) -> str:
    commands = " and ".join(dict.fromkeys(run.command for run in pair.runs))
    return f"seed {pair.seed}, {pair.kind}, {commands}: {pair.outcome}. {pair.reason}".strip()


def both_configs(pair: Pair) -> str:
    """The two sides as YAML documents, each of which can be saved and run as it is."""

    class Dumper(yaml.SafeDumper):
        def ignore_aliases(self, data: object) -> bool:
            return True

    Dumper.add_multi_representer(object, lambda dumper, array: dumper.represent_str(pack(array)))
    documents = []
    for run in pair.runs:
        text = yaml.dump(run.settings, None, Dumper, default_flow_style=None, sort_keys=False)
        documents.append(f"--- # noisyagg {run.command}\n{text}")
    return "".join(documents)
