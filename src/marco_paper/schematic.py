"""The manuscript's schematic."""

from marco_paper.manuscript._schematic import Point, schematic

__all__ = ["Point", "schematic"]
