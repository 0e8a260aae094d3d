"""Two more of a user's likelihoods beside TMB: 1,000 fits to 100 observations, with errors.

python benchmarks/user_batches.py
"""

import time

import numpy as np
import user_models
from common import HERE, Template, rscript

from hmjax.core.backend.parallel import worker_devices

ROUNDS, SERIES = 5, 1000
KINDS = {
    "counts": (user_models.counts_data, user_models.fit_counts),
    "growth": (user_models.growth_data, user_models.fit_growth),
}


def ours(fit, data):
    begun = time.perf_counter()
    errors = fit(data).se
    return time.perf_counter() - begun, errors


def theirs(folder, kind):
    return float(rscript(HERE / "user_batches.R", folder, len(worker_devices()), kind).split()[-1])


def main():
    template = Template("user_batches.cpp")
    for kind, (simulate, fit) in KINDS.items():
        data = simulate(SERIES, np.random.default_rng(0))
        for name, values in data.items():
            np.savetxt(template.folder / f"{name}.csv", values.reshape(SERIES, -1), delimiter=",")
        batch = fit(data)
        times = [(ours(fit, data)[0], theirs(template.folder, kind)) for _ in range(ROUNDS)]
        (mine, tmb), ratio = np.median(times, axis=0), np.median([b / a for a, b in times])
        excess = batch.nll - np.loadtxt(template.folder / "tmb_nll.csv")
        print(f"{kind}: hmjax {mine:.3f} s, TMB {tmb:.2f} s, ratio {ratio:.1f}; {batch}")
        print(
            f"  worse than TMB {np.mean(excess > 1e-3):.1%}, better {np.mean(excess < -1e-3):.1%}"
        )


if __name__ == "__main__":
    main()
