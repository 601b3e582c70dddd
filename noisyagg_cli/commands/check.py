"""The `check` command: every check that a run would make, and what it would need."""

from typing import TYPE_CHECKING, Any

from noisyagg_cli.commands import options
from noisyagg_cli.commands.terminal import print_json, print_section, print_table, warn
from noisyagg_cli.running.control import Control

if TYPE_CHECKING:
    from noisyagg_cli.config.loader import Config


def check(
    config: options.ConfigPath,
    assignments: options.Assignments = None,
    as_json: options.AsJson = False,
) -> None:
    """Validate a config; show its equation, settings and needs."""
    report = _report(options.load_config(config, assignments))  # first, as it imports the quickest
    from noisyagg_cli.config.yaml_io import dump_yaml
    from noisyagg_cli.packing import abridged
    from noisyagg_cli.running.resources import in_units

    for warning in report["warnings"]:
        warn(warning)
    if as_json:
        return print_json(report)
    print(f"{config} is valid.")
    print_section("Equation", abridged("\n".join(report["equation"])))
    print_section("Settings", abridged(dump_yaml(report["settings"])))
    print_section("Notes", abridged("\n".join(report["notes"])))
    print("Needs")
    text = "about {} of memory and {} of disk".format
    needs = report["needs"].items()
    print_table({name: text(in_units(n["memory"]), in_units(n["disk"])) for name, n in needs})


def _report(config: "Config") -> dict[str, Any]:
    """What `check --json` prints. Raises InputError if a configured command would refuse to run.

    If the config has no `solver` section, only the model is checked, and the needs are those of
    `solve-pde`.
    """
    from noisyagg_cli.catalogue import configured_requests, request_for
    from noisyagg_cli.config.equation import describe_equation
    from noisyagg_cli.running.job import prepare, prepare_model
    from noisyagg_cli.running.request import output_path
    from noisyagg_cli.running.resources import Needs, require_disk

    requests, default = configured_requests(config), request_for("solve-pde", config)
    jobs = [prepare(request, Control()) for request in requests]
    needs = {request.command: request.needs() for request in requests or [default]}
    settings = config.plain()
    for request, job in zip(requests, jobs, strict=True):
        target = output_path(config, request.kind, None)
        require_disk(config.document.name, needs[request.command].disk, target)
        settings["solver"][request.key] = request.resolved["solver"][request.key]
        settings["initial"] = request.resolved.get("initial", settings["initial"])
        job.notes += request.planning_notes(job.gridded)
    jobs = jobs or [prepare_model(default, Control())]
    if config.settings.sweep:
        from noisyagg_cli.batch.planning import plan_sweep

        plan = plan_sweep(config, None, Control())
        needs[f"sweep of {len(plan.points)} points"] = Needs(plan.memory, plan.disk)
    return {
        "equation": describe_equation(config),
        "settings": settings,
        "needs": {name: need._asdict() for name, need in needs.items()},
        "notes": list(dict.fromkeys(note for job in jobs for note in job.notes)),
        "warnings": list(dict.fromkeys(warning for job in jobs for warning in job.warnings)),
    }
