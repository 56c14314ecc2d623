import os
import socket
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

PROGRAM = """
import sys
import jax
import numpy as np
import pytest

out, devices, *cluster = sys.argv[1:]
jax.config.update("jax_enable_x64", True)
jax.config.update("jax_num_cpu_devices", int(devices))
if cluster:
    address = f"127.0.0.1:{cluster[0]}"
    jax.distributed.initialize(address, 2, int(cluster[1]), coordinator_bind_address=address)

import cesjax
from cesjax.models.lorenz63 import Lorenz63
from cesjax._base.sharding import sharded, to_host

key, model = jax.random.key(0), Lorenz63(window=0.5, spin_up=0.1)
prior = {"r": cesjax.LogNormal(3.3, 0.1), "b": cesjax.LogNormal(1.0, 0.1)}
simulator = cesjax.stateful(model, model.initial_state)
problem = cesjax.Problem(simulator, prior, np.ones(9), noise_sd=300)
calibration = cesjax.calibrate(key, problem, members=10, iterations=3)
emulator = cesjax.emulate(key, problem, calibration.runs)
posterior = cesjax.sample(
    key, problem, emulator, cesjax.PCN(warmup=10), ensemble=calibration.ensemble, chains=7, draws=20
)
with cesjax.on_devices():
    rows = jax.jit(sharded(lambda x: 0 * x + len(x)))(np.ones(12))
np.savez(out, outputs=calibration.runs.outputs, draws=posterior.latent, rows=to_host(rows))
"""


def results(folder, *commands):
    files = [folder / f"{'_'.join(command)}.npz" for command in commands]
    environment = {name: value for name, value in os.environ.items() if "proxy" not in name.lower()}
    children = [
        subprocess.Popen(
            [sys.executable, "-c", PROGRAM, file, *command],
            cwd=Path(__file__).parents[2],
            env=environment | {"JAX_PLATFORMS": "cpu"},
        )
        for file, command in zip(files, commands)
    ]
    try:
        assert [child.wait(600) for child in children] == [0] * len(children)
    finally:
        for child in children:
            child.kill()
    return [dict(np.load(file)) for file in files]


@pytest.mark.slow
def test_three_devices_and_two_processes_agree_with_one_device(tmp_path):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = str(probe.getsockname()[1])
    one, three = results(tmp_path, ["1"], ["3"])
    hosts = results(tmp_path, ["2", port, "0"], ["2", port, "1"])
    assert [result["rows"][0] for result in (one, three, *hosts)] == [12, 4, 3, 3]
    assert np.ptp(one["draws"], axis=1).all()
    for other in (three, *hosts):
        np.testing.assert_allclose(other["outputs"], one["outputs"], rtol=1e-8)
        np.testing.assert_allclose(other["draws"], one["draws"], atol=1e-6)
