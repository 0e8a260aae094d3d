"""hmjax beside TMB: 1,000 series of recruitment-2, 1 to 3 regimes, one start, with errors.

    python benchmarks/tmb_study.py

It is fitted by the built-in model, and by the same likelihood as a user would write it. The three
take turns, each on every core, so that a busy machine slows all. Each way's first study is from an
empty cache, and is set beside TMB's fits alone, without the compiling of its template.
"""

import resource
import sys
import time

import jax
import numpy as np
from common import HERE, Template, rscript
from user_models import fit_regimes

import hmjax
from hmjax.core.backend.parallel import worker_devices
from hmjax.studies.published.recruitment_scenarios import SCENARIOS

ROUNDS = 5


def built_in(ssb, recruits, regimes):
    return hmjax.Recruitment(regimes=regimes).fit_batch(ssb, recruits, starts=1)


def ours(ssb, recruits, fit=built_in):
    begun = time.perf_counter()
    batches = [fit(ssb, recruits, regimes) for regimes in (1, 2, 3)]
    errors = [batch.se for batch in batches]
    return time.perf_counter() - begun, batches, errors


def theirs(folder):
    """The seconds that R reports for fitting."""
    return float(rscript(HERE / "study.R", folder, len(worker_devices())).split()[-1])


def main():
    jax.config.update("jax_enable_compilation_cache", False)
    template = Template()
    folder = template.folder
    ssb, recruits = SCENARIOS["recruitment-2"].simulate(range(1000), seed=0)
    np.savetxt(folder / "ssb.csv", ssb, delimiter=",")
    np.savetxt(folder / "recruits.csv", recruits, delimiter=",")
    ways = {"built in": built_in, "a user's": fit_regimes}
    firsts = [ours(ssb, recruits, fit) for fit in ways.values()]
    rounds = [
        [*(ours(ssb, recruits, fit)[0] for fit in ways.values()), theirs(folder)]
        for _ in range(ROUNDS)
    ]
    *of_ways, of_tmb = np.transpose(rounds)
    peer = np.loadtxt(folder / "tmb_nll.csv", delimiter=",")

    print(f"{len(worker_devices())} cores; medians of {ROUNDS} rounds")
    print(f"TMB: compiling {template.seconds:.1f} s, fitting {np.median(of_tmb):.2f} s")
    for name, (first, batches, _), times in zip(ways, firsts, of_ways, strict=True):
        mine, ratios = np.median(times), of_tmb / times
        share, spread = first / np.median(of_tmb), f"{ratios.min():.1f} to {ratios.max():.1f}"
        print(f"{name}: from an empty cache {first:.1f} s, {share:.2f} of TMB's fits")
        print(f"  once compiled {mine:.2f} s, {np.median(ratios):.1f} times sooner ({spread})")
        for regimes, (batch, nll) in enumerate(zip(batches, peer.T, strict=True), 1):
            worse, better = np.mean(~(batch.nll <= nll + 1e-3)), np.mean(batch.nll < nll - 1e-3)
            print(f"  {regimes} regimes: worse than TMB {worse:.1%}, better {better:.1%}; {batch}")
    print(f"TMB stopped with an error in {np.isinf(peer).sum()} of {peer.size} fits")
    kilobytes = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    print(f"peak memory of hmjax {kilobytes / (1e9 if sys.platform == 'darwin' else 1e6):.2f} GB")


if __name__ == "__main__":
    main()
