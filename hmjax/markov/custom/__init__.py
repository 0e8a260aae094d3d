"""A density that the user writes, as an observation model."""
