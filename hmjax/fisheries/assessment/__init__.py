"""An integrated assessment of two sexes by age and length, whose growth can follow an index."""
