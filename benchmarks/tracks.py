"""20 tracks of 300 steps beside TMB, with a smooth and an effect by animal on the transitions.

Both give standard errors. hmjax finds its own starts, and TMB has one that is near the truth.
"""

import time

import numpy as np
import pandas as pd
from common import HERE, Template, reference, rscript

import hmjax
from hmjax import observations

FORMULA = "~ s(x) + (1 | ID)"


def main():
    tracks = pd.read_csv(reference("invented", "tracks.csv"))
    columns = {"step": observations.Gamma(), "angle": observations.VonMises()}
    model, seconds = hmjax.Regimes(columns, formulas={"transition": FORMULA}, known="state"), []
    for _ in range(3):
        begun = time.perf_counter()
        fit = model.fit(tracks, by="ID")
        seconds.append(time.perf_counter() - begun)

    template, design = Template("tracks.cpp"), hmjax.Terms(FORMULA, tracks).design()
    codes = {"track": pd.factorize(tracks["ID"])[0], "known": tracks["state"].fillna(0).astype(int)}
    tracks[["step", "angle"]].assign(**codes).to_csv(template.folder / "tracks.csv", index=False)
    np.savetxt(template.folder / "X.csv", design["fixed"], delimiter=",")
    np.savetxt(template.folder / "Z.csv", design["blocks"]["b.s(x)"]["values"], delimiter=",")
    tmb, nll = map(float, rscript(HERE / "tracks.R", template.folder).split())

    first, again = seconds[0], min(seconds[1:])
    print(f"nll: hmjax {fit.nll:.4f} ({fit.status}), TMB {nll:.4f}")
    print(f"once compiled: hmjax {again:.1f} s, TMB {tmb:.1f} s, ratio {tmb / again:.1f}")
    whole = template.seconds + tmb
    print(f"from the start: hmjax {first:.1f} s, TMB {whole:.1f} s, ratio {whole / first:.1f}")


if __name__ == "__main__":
    main()
