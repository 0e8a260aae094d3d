"""The time of the closed loop: 500 runs of 30 years, each managed by all three rules.

    python benchmarks/closed_loop.py

That is 30,500 fits of three curves, and 15,000 tests for a shift. The world is a fall, where
most years must also place the shift. The peer is the same loop with the whole test and
recommendation made afresh each year, which is timed for three of them.
"""

import time

import hmjax

RUNS, YEARS = 500, 30


def timed(function, *arguments, **options):
    begun = time.perf_counter()
    function(*arguments, **options)
    return time.perf_counter() - begun


def main():
    study = hmjax.load_study("closed-loop", only={"world": "fall"})
    ours = timed(study.run, RUNS, workers=2, chunk=50)
    print(f"{RUNS} runs of {YEARS} years on two workers, with their start: {ours:.0f} s")

    stock = hmjax.example("recruitment")
    biology = hmjax.read_biology(hmjax.example("biology"), plus_group=True)

    def afresh(years):
        return hmjax.msy(stock[:years], biology, [], lag=0, replicates=100).recommendation

    afresh(47)
    each = sum(timed(afresh, years) for years in (48, 49, 50)) / 3
    peer = each * RUNS * YEARS
    print(
        f"One rule with hmjax.msy each year would take {peer / 60:.0f} min: ratio {peer / ours:.0f}"
    )


if __name__ == "__main__":
    main()
