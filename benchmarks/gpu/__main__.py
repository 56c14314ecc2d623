"""JAX reads these settings as it starts, which importing the job makes it do."""

import os

cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
os.environ["JAX_NUM_CPU_DEVICES"] = str(cores)
os.environ["XLA_PYTHON_CLIENT_PREALLOCATE"] = "false"  # each inference has a process of its own
# A cache would hide the time to compile.
os.environ |= {"CESJAX_CACHE": "off", "JAX_ENABLE_COMPILATION_CACHE": "false"}

from benchmarks.gpu.job import main  # noqa: E402

main()
