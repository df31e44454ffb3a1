"""The table and the figures of Lawrence et al. (2023), made again from simulations."""

from gwpopcorn.paper.reproduce import ITEMS, reproduce
from gwpopcorn.paper.studies import FULL, QUICK, Size

__all__ = ["FULL", "ITEMS", "QUICK", "Size", "reproduce"]
