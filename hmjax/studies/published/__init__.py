"""The built-in studies, which repeat those of the papers, and their simulated examples."""
