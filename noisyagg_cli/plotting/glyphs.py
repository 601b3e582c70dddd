"""Characters that the fonts of a figure lack.

They are found before drawing. Catching Matplotlib's warnings about them would mean changing the
warning filters, which all threads of the user's process share.
"""

from collections.abc import Callable
from functools import cache

from matplotlib.axis import Axis
from matplotlib.figure import Figure
from matplotlib.font_manager import FontProperties, findfont, get_font
from matplotlib.text import Text
from matplotlib.ticker import FixedFormatter

from noisyagg_cli.plotting import style

_BOX = "□"


@cache
def _drawable() -> frozenset[str]:
    fonts = (get_font(findfont(FontProperties(family=[name]))) for name in style.FONTS)
    return frozenset("\n").union(*(map(chr, font.get_charmap()) for font in fonts))


def replace_missing_glyphs(figure: Figure, warn: Callable[[str], None]) -> None:
    """Put a box in place of each character that the fonts lack, and warn of those characters."""
    missing: dict[str, None] = {}

    def boxed(text: str) -> str:
        missing.update(dict.fromkeys(sign for sign in text if sign not in _drawable()))
        return "".join(_BOX if sign in missing else sign for sign in text)

    for text in figure.findobj(Text):
        text.set_text(boxed(text.get_text()))
    for axis in figure.findobj(Axis):
        if isinstance(formatter := axis.get_major_formatter(), FixedFormatter):
            formatter.seq = list(map(boxed, formatter.seq))
    if signs := "".join(missing):
        warn(f"The font has no glyph for {signs!r}, so the figure shows boxes. Use other letters.")
