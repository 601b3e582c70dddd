"""A config's equations in words, for `check`."""

from collections.abc import Mapping

from noisyagg_cli.config.settings import Settings


def describe_equation(settings: Settings) -> list[str]:
    noise, grid = settings.noise, settings.grid.build(settings.dimension)
    diffusion, kick = "D Δρ", "σ dWᵢ"
    if noise.shape is not None:
        ito = noise.calculus == "ito"
        diffusion = "D Δ(g²ρ)" if ito else "D ∇·(g ∇(gρ))"
        kick = "σ g(Xᵢ) dWᵢ" if ito else "σ g(Xᵢ) ∘ dWᵢ"
    lines = [
        f"dXᵢ = −(1/N) Σⱼ ∇Θ(Xᵢ − Xⱼ) dt − ∇F(Xᵢ) dt + {kick}",
        f"∂ₜρ = ∇·(ρ ∇(Θ∗ρ + F)) + {diffusion}",
    ]
    for symbol, part in (("Θ", "interaction"), ("F", "external")):
        terms = []
        for term in settings.potential.terms(part).values():
            values = term.model_dump(exclude={"type", "kinks"})
            formula = values.pop("formula", term.__doc__.partition(" = ")[2])
            terms.append(formula + _where(values.pop("parameters", {}) | values))
        lines.append(f"{symbol} = " + ("\n  + ".join(terms) or "0"))
    if noise.shape is not None:
        lines.append(f"g = {noise.shape}{_where(noise.parameters)}")
    box = " × ".join(f"[{low:g}, {high:g}]" for low, high in grid.bounds)
    return [
        *lines,
        f"σ = {noise.sigma:g}, D = σ²/2 = {noise.sigma**2 / 2:g}",
        f"on {box}, {grid.boundary}, with {' × '.join(map(str, grid.shape))} points",
    ]


def _where(values: Mapping[str, object]) -> str:
    return ", where " + ", ".join(f"{k} = {v}" for k, v in values.items()) if values else ""
