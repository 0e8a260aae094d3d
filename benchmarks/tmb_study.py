"""hmjax beside TMB: 1,000 series of recruitment-2, 1 to 3 regimes, one start, with errors.

    python benchmarks/tmb_study.py

The two sides take turns, each on every core, so that a busy machine slows both.
"""

import resource
import sys
import time

import numpy as np
from common import HERE, Template, rscript

import hmjax
from hmjax.core.compute.threads import worker_devices
from hmjax.studies.published.recruitment_scenarios import SCENARIOS

ROUNDS = 5


def ours(ssb, recruits):
    begun = time.perf_counter()
    batches = [hmjax.Recruitment(regimes=k).fit_batch(ssb, recruits, starts=1) for k in (1, 2, 3)]
    errors = [batch.se for batch in batches]
    return time.perf_counter() - begun, batches, errors


def theirs(folder):
    """The seconds that R reports for fitting."""
    return float(rscript(HERE / "study.R", folder, len(worker_devices())).split()[-1])


def main():
    template = Template()
    folder = template.folder
    ssb, recruits = SCENARIOS["recruitment-2"].simulate(range(1000), seed=0)
    np.savetxt(folder / "ssb.csv", ssb, delimiter=",")
    np.savetxt(folder / "recruits.csv", recruits, delimiter=",")
    first, batches, _ = ours(ssb, recruits)
    times = np.array([(ours(ssb, recruits)[0], theirs(folder)) for _ in range(ROUNDS)])
    peer = np.loadtxt(folder / "tmb_nll.csv", delimiter=",")

    mine, tmb = np.median(times, axis=0)
    ratios = times[:, 1] / times[:, 0]
    print(f"{len(worker_devices())} cores; medians of {ROUNDS} rounds")
    print(f"compiling  hmjax {first - mine:6.1f} s   TMB {template.seconds:6.1f} s")
    print(f"fitting    hmjax {mine:6.2f} s   TMB {tmb:6.2f} s")
    print(f"ratio      {np.median(ratios):.1f} (from {ratios.min():.1f} to {ratios.max():.1f})")
    for batch, nll in zip(batches, peer.T, strict=True):
        good, better = np.mean(batch.nll <= nll + 1e-3), np.mean(batch.nll < nll - 1e-3)
        print(f"{batch.regimes} regimes  as good as TMB {good:.1%}, better {better:.1%}; {batch}")
    print(f"TMB stopped with an error in {np.isinf(peer).sum()} of {peer.size} fits")
    kilobytes = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    print(f"peak memory of hmjax {kilobytes / (1e9 if sys.platform == 'darwin' else 1e6):.2f} GB")


if __name__ == "__main__":
    main()
