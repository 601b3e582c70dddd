"""Every check that a run would make, and what it would need, without running."""

from dataclasses import dataclass
from typing import Any

from noisyagg_cli.running import resources
from noisyagg_cli.running.control import Control
from noisyagg_cli.running.job import prepare, prepare_model
from noisyagg_cli.running.request import Request, output_path


@dataclass(frozen=True)
class Preview:
    settings: dict[str, Any]
    needs: dict[str, resources.Needs]
    notes: list[str]
    warnings: list[str]


def preview(requests: list[Request], typical: Request) -> Preview:
    """Without any requests only the model is checked, and the needs are those of a typical one."""
    jobs, config = [prepare(request, Control()) for request in requests], typical.config
    settings = config.plain()
    needs = {request.command: request.needs() for request in requests or [typical]}
    for job in jobs:
        request = job.request
        target = output_path(config, request.kind, None)
        resources.require_disk(config.document.name, needs[request.command].disk, target)
        settings["solver"][request.key] = request.resolved["solver"][request.key]
        settings["initial"] = request.resolved.get("initial", settings["initial"])
        for plan in request.plans(job.gridded):
            job.note(plan)
    jobs = jobs or [prepare_model(typical, Control())]
    notes = dict.fromkeys(note for job in jobs for note in job.notes)
    warnings = dict.fromkeys(warning for job in jobs for warning in job.warnings)
    return Preview(settings, needs, list(notes), list(warnings))
