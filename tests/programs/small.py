"""A problem that compiles quickly, and ways to run it."""

import os
import subprocess
import sys
import textwrap
from pathlib import Path

import jax
import numpy as np

import cesjax

Y = np.array([0.5, -1.0])
PRIOR = cesjax.Normal(np.zeros(2), 1)


def problem_of(y=Y, simulator=lambda p: 2 * p, prior=PRIOR, noise_sd=0.05, **options):
    return cesjax.Problem(simulator, prior, y, noise_sd=noise_sd, **options)


def stages(key, problem, regressor=cesjax.GaussianProcess(), sampler=cesjax.RandomWalk(), **more):
    keys = jax.random.split(key, 3)
    calibration = cesjax.calibrate(keys[0], problem, members=32, iterations=30)
    emulator = cesjax.emulate(keys[1], problem, calibration.runs.last(), regressor)
    start = calibration.ensemble
    return emulator, cesjax.sample(keys[2], problem, emulator, sampler, ensemble=start, **more)


def quickly(function):
    return jax.jit(function, compiler_options={"xla_backend_optimization_level": 0})


def in_new_process(code, devices=1):
    """With JAX's defaults. One that hangs is stopped, and fails. Several devices are the CPU's."""
    several = {"JAX_NUM_CPU_DEVICES": str(devices), "JAX_PLATFORMS": "cpu"} if devices > 1 else {}
    start = "from tests.programs.small import *\nimport jax.numpy as jnp\nkey = jax.random.key(0)\n"
    subprocess.run(
        [sys.executable, "-c", start + textwrap.dedent(code)],
        cwd=Path(__file__).parents[2],
        env=os.environ | {"JAX_ENABLE_X64": "0"} | several,
        timeout=600,
        check=True,
    )
