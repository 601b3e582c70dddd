"""A config's equations in words, for `check`."""

from noisyagg_cli.config.loader import Config
from noisyagg_cli.config.potentials import where


def describe_equation(config: Config) -> list[str]:
    noise, grid = config.settings.noise, config.grid
    diffusion, kick = "D Δρ", "σ dWᵢ"
    if noise.shape is not None:
        ito = noise.calculus == "ito"
        diffusion = "D Δ(g²ρ)" if ito else "D ∇·(g ∇(gρ))"
        kick = "σ g(Xᵢ) dWᵢ" if ito else "σ g(Xᵢ) ∘ dWᵢ"
    lines = [
        f"dXᵢ = −(1/N) Σⱼ ∇Θ(Xᵢ − Xⱼ) dt − ∇F(Xᵢ) dt + {kick}",
        f"∂ₜρ = ∇·(ρ ∇(Θ∗ρ + F)) + {diffusion}",
    ]
    for symbol in dict.fromkeys(["Θ", "F", *(term.symbol for term in config.model.terms)]):
        texts = [term.text for term in config.model.terms if term.symbol == symbol]
        lines.append(f"{symbol} = " + ("\n  + ".join(texts) or "0"))
    if noise.shape is not None:
        lines.append(f"g = {noise.shape}{where(noise.parameters)}")
    box = " × ".join(f"[{low:g}, {high:g}]" for low, high in grid.bounds)
    return [
        *lines,
        f"σ = {noise.sigma:g}, D = σ²/2 = {noise.sigma**2 / 2:g}",
        f"on {box}, {grid.boundary}, with {' × '.join(map(str, grid.shape))} points",
    ]
