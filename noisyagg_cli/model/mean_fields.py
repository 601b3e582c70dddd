"""A mean field: name(x) = ∫ K(x − y) w(y) ρ(y) dy, with ρ the density of its sources."""

from dataclasses import dataclass

from noisyagg_cli.model.box import Box
from noisyagg_cli.model.fields import Coordinates, Field, first_undefined
from noisyagg_cli.model.terms import KernelUse, Problems


@dataclass(frozen=True)
class MeanField:
    """`text` is its definition as `check` prints it."""

    name: str
    text: str
    use: KernelUse
    weight: Field | None
    sources: tuple[int, ...]

    @property
    def key(self) -> str:
        return f"mean_fields.{self.name}"

    def faults(self, box: Box, x: Coordinates) -> Problems:
        yield from self.use.faults(self.key, box, x)
        if self.weight and (place := first_undefined(self.weight.value(x), x)):
            hint = self.weight.overflow_hint(x)
            yield f"{self.key}.weight", f"is infinite or undefined at {place}.{hint}"


def undefined_warning(key: str, who: str, when: str) -> str:
    return (
        f"{key} has no value{when} for {who}, and counts as 0 there. It may be 0/0, if no source "
        "of a mean field is near. Give the kernel a longer range, or say what should happen, as "
        "in where(crowd > 0, crowd_x/crowd, 0)."
    )
