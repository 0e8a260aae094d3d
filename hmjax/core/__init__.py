"""From a likelihood to estimates: parameters, the optimiser, batches and uncertainty."""
