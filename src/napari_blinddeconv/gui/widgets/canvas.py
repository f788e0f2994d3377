"""A Matplotlib canvas for a panel, in the viewer's theme."""

from matplotlib.backends.backend_qtagg import FigureCanvasQTAgg
from matplotlib.figure import Figure
from napari.utils.theme import get_theme


class Canvas(FigureCanvasQTAgg):
    def __init__(self) -> None:
        super().__init__(Figure(layout="constrained"))  # type: ignore[no-untyped-call]
        self.setFixedHeight(380)
        self.setMinimumWidth(200)

    def begin(self, theme: str) -> str:
        """Clear the figure to the theme's background, and return the colour of its text."""
        colours = get_theme(theme)
        self.figure.clear()
        self.figure.set_facecolor(colours.background.as_hex())
        return str(colours.text.as_hex())
