"""Every check that a run would make, and what it would need, without running."""

from dataclasses import dataclass
from typing import Any

from noisyagg_cli.config.loader import Config
from noisyagg_cli.running import resources
from noisyagg_cli.running.control import Control
from noisyagg_cli.running.job import Job, prepare, prepare_model
from noisyagg_cli.running.request import COMMANDS, Request, configured_commands, output_path
from noisyagg_cli.space.methods import choose_method


@dataclass(frozen=True)
class Preview:
    settings: dict[str, Any]
    needs: dict[str, resources.Needs]
    notes: list[str]
    warnings: list[str]


def preview(config: Config) -> Preview:
    """For the commands that have a `solver` section; with none, for the model alone."""
    jobs: list[Job] = [prepare(Request(c, config), Control()) for c in configured_commands(config)]
    settings, needs = config.settings.plain(), {}
    for job in jobs:
        request = job.request
        needs[request.command] = cost = resources.estimate(request)
        resources.require_disk(config.document.name, cost.disk, output_path(config, "any", None))
        key = COMMANDS[request.command].key
        settings["solver"][key] = request.resolved["solver"][key]
        settings["initial"] = request.resolved.get("initial", settings["initial"])
        if request.kind == "pde":
            job.note(choose_method(config.gridded, request.section.method)[1])
    if not jobs:
        default = Request("solve-pde", config)
        jobs, needs = (
            [prepare_model(default, Control())],
            {default.command: resources.estimate(default)},
        )
    notes = dict.fromkeys(note for job in jobs for note in job.notes)
    warnings = dict.fromkeys(warning for job in jobs for warning in job.warnings)
    return Preview(settings, needs, list(notes), list(warnings))
