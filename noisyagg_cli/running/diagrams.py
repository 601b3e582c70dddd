"""A bifurcation diagram as the content of a result, and back again."""

from typing import Any

import numpy as np

from noisyagg_cli.equilibrium.branches import Branch, Event, Record
from noisyagg_cli.equilibrium.continuation import Diagram
from noisyagg_cli.model.model import Model
from noisyagg_cli.running.layout import Layout, logarithms
from noisyagg_cli.space.observables import order_parameter
from noisyagg_cli.storage.content import Content, Dataset
from noisyagg_cli.storage.result import Result


def diagram_content(diagram: Diagram, parameter_name: str) -> Content:
    first, events = diagram.family.gridded_at(diagram.family.low), diagram.events
    grid = first.grid
    records = [record for branch in diagram.branches for record in branch.records]
    layout, family = Layout(first.model, grid), diagram.family
    # Only a frozen species needs the model of each point, since the parameter may change it.
    models = (
        family.gridded_at(r.parameter if layout.model.frozen else family.low) for r in records
    )
    logs = np.array([logarithms(m, r.log_density) for m, r in zip(models, records, strict=True)])
    densities = np.exp(logs)
    shapes = densities / grid.totals(densities)
    order = np.array([[order_parameter(own, grid) for own in point] for point in shapes])
    numbers = {id(record): number for number, record in enumerate(records)}
    over_points: dict[str, Any] = {
        "parameter": [record.parameter for record in records],
        "branch": [i for i, branch in enumerate(diagram.branches) for _ in branch.records],
        "energy": [record.energy for record in records],
        "amplitude": [record.amplitude for record in records],
        "order_parameter": layout.stored(order, axis=1),
        "peak": layout.stored(densities.max(grid.space_axes), axis=1),
        "unstable_modes": [record.unstable_modes for record in records],
        "is_event": [record.is_event for record in records],
    }
    over_events = {
        "event_type": np.array([event.kind for event in events], str),
        "event_parameter": np.array([event.record.parameter for event in events], float),
        "event_branch": np.array([event.branch for event in events], int),
        "event_energy": np.array([event.record.energy for event in events], float),
        "event_amplitude": np.array([event.record.amplitude for event in events], float),
    }
    datasets: dict[str, Dataset] = {
        name: (("point", "species")[: np.ndim(v)], np.array(v)) for name, v in over_points.items()
    }
    datasets |= {name: (("event",), values) for name, values in over_events.items()}
    datasets |= {
        "density": layout.dataset(densities, "point"),
        "log_density": layout.dataset(logs, "point"),
    }
    summary = {
        "parameter_name": parameter_name,
        "branches": len(diagram.branches),
        "points": len(records),
        "events": len(events),
        "transition": "none",
    }
    restart = {
        "branches": [
            [branch.origin, branch.trouble, branch.growing] for branch in diagram.branches
        ],
        "event_points": [numbers.get(id(event.record)) for event in events],
    }
    content = layout.content("bifurcation", datasets, summary)
    content.restart = restart
    return content


def restore_diagram(diagram: Diagram, earlier: Result, model: Model) -> None:
    names = ("parameter", "energy", "amplitude", "unstable_modes", "is_event")
    moving = earlier.with_species_axis(earlier["log_density"])[:, list(model.moving)]
    columns = zip(moving, *(earlier[name].tolist() for name in names), strict=True)
    records = [Record(p, u, e, a, modes, bool(event)) for u, p, e, a, modes, event in columns]
    for origin, trouble, growing in earlier.restart["branches"]:
        diagram.branches.append(Branch(origin, [], trouble, growing))
    for index, record in zip(earlier["branch"], records, strict=True):
        diagram.branches[index].records.append(record)
    places = (earlier["event_branch"].tolist(), earlier.restart["event_points"])
    for kind, branch, point in zip(earlier["event_type"], *places, strict=True):
        diagram.events.append(Event(kind, branch, records[point]))
