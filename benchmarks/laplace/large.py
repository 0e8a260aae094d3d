"""Meshes, lattices and crossed factors beside TMB, with errors. It needs Linux, for the memory.

    python benchmarks/laplace/large.py [NAME ...]

Each side has a new process for each model. Our first fit includes compiling and finding the
sparsity; TMB's first result is its taping and fit, with the template's compiling given apart.
"""

import resource
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import sparse_models
from scipy import io, sparse

import hmjax

HERE = Path(__file__).resolve().parent
sys.path.append(str(HERE.parent))
from common import Template, reference, rscript  # noqa: E402

MODELS = {
    "spde": lambda: sparse_models.spde(reference()),
    "lattice-100": sparse_models.lattice,
    "crossed-3": sparse_models.crossed,
    "crossed-2": lambda: sparse_models.crossed((3000, 1100)),
    "space-time": sparse_models.space_time,
    "lattice-200": lambda: sparse_models.lattice(200),
    "lattice-300": lambda: sparse_models.lattice(300),
}


def ours(name):
    """Prints the nll, the seconds of a first fit and of a second, and the peak kB."""
    model, seconds = MODELS[name]()[0], []
    for _ in range(2):
        begun = time.perf_counter()
        fit = hmjax.fit(*model)
        fit.table()
        seconds.append(time.perf_counter() - begun)
    assert fit.status == "converged", fit.message
    print(fit.nll, *seconds, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss)


def write_inputs(folder, name):
    (_, parameters, _), data, start = MODELS[name]()
    effects = parameters["u"] if isinstance(parameters["u"], tuple) else [parameters["u"]]
    entries = []
    for key, value in data.items():
        if sparse.issparse(value):
            io.mmwrite(folder / f"{key}.mtx", value * 1.0, symmetry="general")
            entries.append(f'{key} = as(readMM("{key}.mtx"), "TsparseMatrix")')
        else:
            np.savetxt(folder / f"{key}.txt", np.atleast_1d(value))
            entries.append(f'{key} = drop(as.matrix(read.table("{key}.txt")))')
    count = sum(one.start.size for one in effects)
    (folder / "inputs.R").write_text(
        f"data <- list({', '.join(entries)})\n"
        f"parameters <- list(th = c{tuple(start.tolist())}, u = numeric({count}))\n"
    )


def main(names):
    template = Template("laplace/sparse.cpp")
    print(f"TMB compiles in {template.seconds:.0f} s")
    print("              once compiled, s    first, s        GB        nll less TMB's")
    print("             hmjax    TMB ratio  hmjax    TMB  hmjax   TMB")
    for name in names:
        command = [sys.executable, __file__, "--only", name]
        printed = subprocess.run(command, check=True, stdout=subprocess.PIPE, text=True).stdout
        nll, first, second, memory = np.array(printed.split(), float)
        write_inputs(template.folder, name)
        printed = rscript(HERE / "sparse.R", template.folder).splitlines()[-1]
        peer_nll, taping, fitting, peer_memory = np.array(printed.split(), float)
        print(
            f"{name:11} {second:6.1f} {fitting:6.1f} {fitting / second:5.1f} {first:6.1f} "
            f"{taping + fitting:6.1f} {memory / 1e6:6.2f} {peer_memory / 1e6:5.2f} "
            f"{nll - peer_nll:12.1e}",
            flush=True,
        )


if __name__ == "__main__":
    if sys.argv[1:2] == ["--only"]:
        ours(sys.argv[2])
    else:
        main(sys.argv[1:] or MODELS)
