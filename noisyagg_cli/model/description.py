"""A model's equations in words, for `check`."""

from noisyagg_cli.model.model import LocalTerms, Model
from noisyagg_cli.model.noise import Noise

_FROZEN = "frozen: it acts on the others, and never moves"


def describe_model(model: Model) -> list[str]:
    """The lines that state a model. The last says whether it has an energy."""
    lines = []
    for s, species in enumerate(model.species):
        body = [_FROZEN] if species.frozen else _species_lines(model, s)
        if species.name:
            lines.append(f"{species.name}, of mass {species.mass:g}:")
            lines += ["  " + line.replace("\n", "\n  ") for line in body]
        else:
            lines += body + [f"∫ρ = {species.mass:g}"] * (species.mass != 1)
    lines += [f"{field.name} = {field.text}" for field in model.mean_fields]
    return [*lines, _energy(model)]


def _species_lines(model: Model, s: int) -> list[str]:
    """The equations of the moving species `s`, followed by the definitions of their symbols."""
    noise, names = model.species[s].noise, [species.name for species in model.species]
    lines = _equations(model, model.local_terms_of(s), noise)
    for symbol in dict.fromkeys(["Θ", "F", *(term.symbol for term in model.terms)]):
        texts = list(filter(None, (t.line(s, names) for t in model.terms if t.symbol == symbol)))
        if texts or symbol in ("Θ", "F"):
            lines.append(f"{symbol} = " + ("\n  + ".join(texts) or "0"))
    if noise.shape is not None:
        lines.append(f"g = {noise.text}")
    return [*lines, f"σ = {noise.sigma:g}, D = σ²/2 = {noise.diffusion:g}"]


def _equations(model: Model, terms: LocalTerms, noise: Noise) -> list[str]:
    """The particles' SDE, unless a formula uses a local density, and the density's PDE."""
    diffusion, kick = "D Δρ", "σ dWᵢ"
    if noise.shape is not None:
        ito = noise.calculus == "ito"
        diffusion = "D Δ(g²ρ)" if ito else "D ∇·(g ∇(gρ))"
        kick = "σ g(Xᵢ) dWᵢ" if ito else "σ g(Xᵢ) ∘ dWᵢ"
    drifts = any(terms.drift)
    weighted = "Σⱼ massⱼ" if model.mobilities else "Σⱼ mⱼ"
    pairs = weighted if model.names or model.species[0].mass != 1 else "(1/N) Σⱼ"
    motion = f"−{pairs} ∇Θ(Xᵢ − Xⱼ) dt − ∇F(Xᵢ) dt" + " + b(Xᵢ) dt" * drifts
    if terms.mobility:
        force = f"−{pairs} ∇Θ(Xᵢ − Xⱼ) − ∇F(Xᵢ)" + " + b(Xᵢ)" * drifts
        motion = f"m(Xᵢ) ({force}) dt"
    interaction = "Σ_q Θ_q∗ρ_q" if model.names else "Θ∗ρ"
    potential = f"{interaction} + F" + " + ∂U/∂ρ" * bool(terms.pressure)
    mobile = "ρ m" if terms.mobility else "ρ"
    density = f"∂ₜρ = ∇·({mobile} ∇({potential})" + f" − {mobile} b" * drifts + f") + {diffusion}"
    return [density] if model.local_densities else [f"dXᵢ = {motion} + {kick}", density]


def _energy(model: Model) -> str:
    if not model.has_energy:
        reasons = (f"  {key} {reason}" for key, reason in model.energy_obstacles.items())
        return "\n".join(["There is no energy, because", *reasons])
    scaled = any(model.noises[row].sigma for row in model.mobilities)
    if model.names:
        energy = f"½ Σₛq ∬Θₛq ρₛ ρ_q + Σₛ ∫(Fₛ ρₛ + {'(Dₛ/mₛ)' if scaled else 'Dₛ'} ρₛ ln ρₛ)"
    else:
        energy = f"½∬Θρρ + ∫Fρ + {'(D/m)' if scaled else 'D'}∫ρ ln ρ"
    internal = " + ∫U" * any(term.internal_energy for term in model.terms)
    return f"There is an energy, which only falls: E = {energy}{internal}"
