"""`Model`: generalised linear, mixed and additive models from formulas."""
