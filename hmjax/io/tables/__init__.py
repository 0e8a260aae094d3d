"""From a grid of cells to a table with named, checked columns."""
