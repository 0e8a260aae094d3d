"""Grids that other programs lay out in their own ways, as plain tables of a row a year."""
