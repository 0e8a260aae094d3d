"""From a likelihood to estimates: parameters, the objective, the optimiser and uncertainty.

Start reading at `fitting`. These words recur in all the modules:

- A *series* is one data set of a batch. On the host it is a *row*, the first axis of every array.
- A *lane* is one of the searches that a compiled program runs side by side, on the last axis.
- An *element* is one number of a parameter, on its natural scale.
- A *coordinate* is one unbounded number that the optimiser moves, and an *effect* is one random
  effect. A *point* holds the coordinates, and then the effects.
- A *kernel* is a compiled function of arrays, and the *host* is the Python that calls it.
"""
