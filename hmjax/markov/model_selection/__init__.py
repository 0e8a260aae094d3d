"""How many regimes there are: the comparison of fits, its test and its retrospective."""
