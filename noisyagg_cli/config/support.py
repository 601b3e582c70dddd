"""What a valid config can still get wrong: formulas on its box, and unsupported combinations."""

from noisyagg_cli.config.loader import Config
from noisyagg_cli.config.solvers import BifurcationSection, MinimizeSection, PdeSection, SdeSection
from noisyagg_cli.equilibrium.differential import differential_obstacle
from noisyagg_cli.model.terms import Problems
from noisyagg_cli.space.methods import spectral_obstacle


def model_problems(config: Config) -> Problems:
    return config.model.faults(config.grid.coordinates)


def command_problems(config: Config, section: object) -> Problems:
    """For the command whose `solver` section this is."""
    model, settings = config.model, config.settings
    if isinstance(section, PdeSection | SdeSection) and settings.time is None:
        yield "time", "is missing. Add, for example, time: {end: 10}."
    if isinstance(section, PdeSection):
        obstacle = spectral_obstacle(config.gridded)
        if section.method in ("spectral", "semi-implicit") and obstacle:
            yield "solver.pde.method", f"cannot be {section.method}, because {obstacle}. Use auto."
    elif isinstance(section, SdeSection):
        if section.method == "srk" and model.noise.shape is not None:
            yield "solver.sde.method", "cannot be srk, which needs additive noise (no noise.shape)."
        if section.recenter and (model.external.terms or model.box.boundary == "no-flux"):
            yield "solver.sde.recenter", "needs a model without walls or an external potential."
    else:
        yield from _equilibrium_problems(config, section)


def _equilibrium_problems(config: Config, section: object) -> Problems:
    model = config.model
    swept = isinstance(section, BifurcationSection) and section.parameter == "noise.sigma"
    if model.noise.sigma == 0 and not (swept and vars(section)["range"]):
        yield "noise.sigma", "must be positive here, since ln ρ is the unknown. solve-pde allows 0."
    if not vars(section).get("file"):
        way_out = "Use solve-pde, and then `stability --state` on its result."
        for key, reason in list(model.energy_obstacles.items())[:1]:
            yield key, f"{reason}, so the model has no energy to minimize. {way_out}"
    differential = isinstance(section, MinimizeSection) and section.formulation == "differential"
    if differential and (obstacle := differential_obstacle(config.gridded)):
        yield "solver.minimize.formulation", f"cannot be differential here: {obstacle}."
