"""The options that decide how a job is compiled and run. The engine reads nothing else to decide.

They change the time that a fit takes, and never its result beyond rounding.
"""

from dataclasses import dataclass, field

import jax

from hmjax.core.backend.parallel import platform

tracing_for_accelerator = jax.make_user_context(None)
"""Holds `Options.accelerator` while a likelihood is traced, since that takes no options itself."""


def is_for_accelerator() -> bool:
    """Whether programs are written for an accelerator: the default of `Options.accelerator`."""
    while_tracing: bool | None = tracing_for_accelerator.value
    return platform() != "cpu" if while_tracing is None else while_tracing


@dataclass(frozen=True, kw_only=True)
class Options:
    """How a job is compiled and run. The defaults suit a batch.

    A caller says what it allows. `Problem.of` then turns off what its likelihood would not repay.

    Attributes:
        accelerator: Write programs for a GPU: `vmap`, a kernel for each scan, no calls to the host.
        lanes: How many searches a program runs side by side. None leaves it to the machine.
        fuse_search: On a CPU, compile the optimiser's loop as one machine-code function.
        fuse_hessian: Likewise the Hessian's program.
        optimise_hessian: Let the compiler optimise the Hessian's program.
        compile_callbacks: Compile the starts and relabelling, if they are marked `on_device`.
        compile_diagnostics: On an accelerator, compile the diagnostics. Otherwise NumPy does them.
        on_host: Compile only the likelihood's derivatives, and search in NumPy.
        stay_on_host: Do so even for costly derivatives, as suits a likelihood with long loops.
        host_factor: Allow the random effects' Hessian a general sparse factor, on the host.
    """

    accelerator: bool = field(default_factory=is_for_accelerator)
    lanes: int | None = None
    fuse_search: bool = True
    fuse_hessian: bool = True
    optimise_hessian: bool = True
    compile_callbacks: bool = True
    compile_diagnostics: bool = True
    on_host: bool = False
    stay_on_host: bool = False
    host_factor: bool = False

    @staticmethod
    def for_one_series() -> "Options":
        """For a fit to one data set, which would never repay compiling every stage."""
        return Options(compile_callbacks=False, compile_diagnostics=False)
