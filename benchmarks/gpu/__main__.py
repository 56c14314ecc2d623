"""JAX reads these settings as it starts, which importing the job makes it do."""

import os

cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
os.environ["JAX_NUM_CPU_DEVICES"] = str(cores)
os.environ["XLA_PYTHON_CLIENT_PREALLOCATE"] = "false"  # each inference has a process of its own
os.environ["CESJAX_CACHE"] = "off"  # it would hide the time to compile

from benchmarks.gpu.job import main  # noqa: E402

main()
