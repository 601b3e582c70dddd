"""The commands about configs: `check`, `init` and `schema`."""

import json
import textwrap
from pathlib import Path
from typing import Annotated, Any

import typer

from noisyagg_cli.commands import options
from noisyagg_cli.commands.terminal import Terminal, print_json, print_table
from noisyagg_cli.errors import InputError


def check(
    config: options.ConfigPath,
    assignments: options.Assignments = None,
    as_json: options.AsJson = False,
) -> None:
    from noisyagg_cli.catalogue import configured_requests, request_for
    from noisyagg_cli.config.equation import describe_equation
    from noisyagg_cli.config.yaml_reader import dump_yaml
    from noisyagg_cli.packing import abridged
    from noisyagg_cli.running.preview import preview
    from noisyagg_cli.running.request import output_path
    from noisyagg_cli.running.resources import in_units

    loaded = options.load(config, assignments)
    found = preview(configured_requests(loaded), request_for("solve-pde", loaded))
    needs: dict[str, Any] = {name: cost._asdict() for name, cost in found.needs.items()}
    if loaded.settings.sweep:
        from noisyagg_cli.batch.plan import plan_sweep

        plan = plan_sweep(loaded, output_path(loaded, "sweep", None))
        needs[f"sweep of {len(plan.points)} points"] = {"memory": plan.memory, "disk": plan.disk}
    for warning in found.warnings:
        Terminal().warn(warning)
    equation = describe_equation(loaded)
    if as_json:
        head = {"equation": equation, "settings": found.settings, "needs": needs}
        print_json(head | {"notes": found.notes, "warnings": found.warnings})
        return
    print(f"{config} is valid.")
    sections = {"Equation": equation, "Settings": [dump_yaml(found.settings)], "Notes": found.notes}
    for title, lines in sections.items():
        if lines:
            print(f"{title}\n" + textwrap.indent(abridged("\n".join(lines)).rstrip(), "  "))
    print("Needs")
    print_table(
        {
            name: f"about {in_units(cost['memory'])} of memory and {in_units(cost['disk'])} of disk"
            for name, cost in needs.items()
        }
    )


def init(
    name: Annotated[
        str | None, typer.Argument(metavar="[NAME]", help="The config to copy.")
    ] = None,
    force: Annotated[bool, typer.Option("--force", help="Replace a file of that name.")] = False,
) -> None:
    from noisyagg_cli.config.bundled import bundled_configs, headline
    from noisyagg_cli.storage.atomic import write_text

    bundled = bundled_configs()
    if name is None:
        print_table({stem: headline(path) for stem, path in bundled.items()})
        return
    source = bundled.get(name.lower().removesuffix(".yaml").replace("_", "-"))
    if source is None:
        raise InputError(f"No bundled config is called {name!r}. There are: {', '.join(bundled)}.")
    target, text = Path(source.name), source.read_text(encoding="utf-8")
    if (
        target.exists()
        and not force
        and not (target.is_file() and target.read_bytes() == text.encode())
    ):
        raise InputError(f"{target} exists and differs. Rename it, or replace it with --force.")
    write_text(target, text)
    command = "sweep" if "\nsweep:" in text else "run"
    print(f"Wrote {target}. Next: noisyagg {command} {target}")


def schema() -> None:
    from noisyagg_cli.catalogue import Settings
    from noisyagg_cli.config.schema import json_schema

    print(json.dumps(json_schema(Settings), indent=2, ensure_ascii=False))
