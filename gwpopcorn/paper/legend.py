"""The name and the colour of each search, the same in every figure."""

from gwpopcorn.plots.style import COLOURS

__all__ = ["colour_of", "name_of"]


def name_of(search: str) -> str:
    """Return the label of a search given as ``method-form``."""
    method, form = search.split("-")
    return f"{method.upper()} {form}"


def colour_of(search: str) -> str:
    """Return the colour of a search's method: as in the paper, blue, orange and green."""
    return COLOURS[("ssi", "ssc", "dsi").index(search[:3])]
