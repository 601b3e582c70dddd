"""A ticket in a point's folder says that a job owes that point. It goes once the point is complete.

Tickets are all that one attempt of a job leaves to the next, and they tell which points a job that
died had in hand.
"""

import json
from dataclasses import asdict, dataclass, replace
from pathlib import Path

from noisyagg_cli.batch.points import forget_failure, token_of
from noisyagg_cli.errors import InputError
from noisyagg_cli.storage.atomic import write_failure, write_text
from noisyagg_cli.storage.output import readable
from noisyagg_cli.storage.result import pending_path

TICKET_FILE = ".ticket"


@dataclass(frozen=True)
class Ticket:
    """`found` are the tokens of the files that a forced point had when its job first reached it."""

    force: bool
    reached: bool = False
    found: list[str | None] | None = None

    def forces(self, target: Path) -> bool:
        """Whether the point's files are still those that --force was meant to replace."""
        return self.force and (not self.reached or self.found == _tokens(target))


def issue(target: Path, force: bool) -> None:
    """Not synced, which would cost more than the rest of a submission: no job reads it yet."""
    path = target.with_name(TICKET_FILE)
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        forget_failure(target)
        path.write_text(json.dumps(asdict(Ticket(force))))
    except OSError as error:
        raise write_failure(path, error) from None


def read(target: Path) -> Ticket | None:
    path = target.with_name(TICKET_FILE)
    try:
        return Ticket(**json.loads(path.read_bytes()))
    except FileNotFoundError:
        return None
    except (ValueError, TypeError):
        raise InputError(f"{path}: is damaged. Run the sweep again.") from None


def reach(target: Path, ticket: Ticket) -> Ticket:
    """Record that the job is about to work on the point."""
    if not ticket.reached:
        ticket = replace(ticket, reached=True, found=_tokens(target) if ticket.force else None)
        write_text(target.with_name(TICKET_FILE), json.dumps(asdict(ticket)))
    return ticket


def exists(target: Path) -> bool:
    return target.with_name(TICKET_FILE).exists()


def discard(target: Path) -> None:
    target.with_name(TICKET_FILE).unlink(missing_ok=True)


def _tokens(target: Path) -> list[str | None]:
    results = map(readable, (target, pending_path(target)))
    return [token_of(result.attrs) if result else None for result in results]
