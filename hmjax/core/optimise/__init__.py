"""From starts to each series' best optimum, checked by its Hessian and given a status."""
