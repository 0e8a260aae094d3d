"""The age-structured population: one recruit's life, the past, and projections."""
