"""`--device`, on a machine with no GPU."""

import jax
import pytest

from hmjax.cli import main

COMMAND = ["edm", "--example", "--surrogates", "19"]


def test_the_device_that_was_asked_for_is_named(capsys, monkeypatch):
    monkeypatch.setenv("JAX_PLATFORMS", "")
    assert main(["study", "recruitment-1", "--replicates", "0", "--device", "tpu"]) == 2
    assert "cpu" in capsys.readouterr().err
    assert main([*COMMAND, "--device", "cpu"]) == 0
    assert "Device: " in capsys.readouterr().err


@pytest.mark.skipif(jax.default_backend() != "cpu", reason="there is a GPU")
def test_a_gpu_that_is_missing_is_refused(capsys):
    assert main([*COMMAND, "--device", "gpu"]) == 2
    assert "hmjax[cuda]" in capsys.readouterr().err
