"""From a formula and a data frame to design matrices, penalties and blocks of random effects."""
