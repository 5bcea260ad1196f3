"""The cell model: its file, its equations and the bundled cells."""

from bmsd.cell.files import bundled_cells, load_cell
from bmsd.cell.model import CellModel, Circuit
from bmsd.cell.schema import Ratings

__all__ = ["CellModel", "Circuit", "Ratings", "bundled_cells", "load_cell"]
