"""The kernels that are kept on disk."""

import os
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import jax
import numpy as np
import pytest

from cesjax._base.cache import CacheFolder
from cesjax._base.compiling import quick_jit
from cesjax._base.devices import on_cpu

# A Cholesky factor needs LAPACK, which JAX links only when it lowers a call to it.
PROGRAM = """
import jax, numpy as np
from cesjax._base.compiling import quick_jit

@quick_jit(fetch=True)
def root(matrix, power):
    print("traced")
    return {"root": jax.numpy.linalg.cholesky(matrix**power), "power": power}

print(root(np.diag([2.0, 3.0]), 2)["root"].trace())
"""


def printed(home, program=PROGRAM, **settings):
    kept = {k: v for k, v in os.environ.items() if "CACHE" not in k}
    environment = kept | {"XDG_CACHE_HOME": str(home)} | settings
    options = {"cwd": Path(__file__).parents[2], "env": environment, "text": True}
    return subprocess.check_output([sys.executable, "-c", program], **options).split()


def test_a_new_process_does_not_trace_again_unless_the_file_is_damaged(tmp_path):
    assert printed(tmp_path) == ["traced", "5.0"]
    assert printed(tmp_path) == ["5.0"]
    (file,) = (tmp_path / "cesjax").iterdir()
    assert not (file.stat().st_mode | file.parent.stat().st_mode) & 0o077
    file.write_bytes(file.read_bytes()[:-9])
    assert printed(tmp_path) == ["traced", "5.0"]


@pytest.mark.slow
@pytest.mark.parametrize(
    "setting",
    ["CESJAX_CACHE=off", "JAX_ENABLE_COMPILATION_CACHE=false", "JAX_COMPILATION_CACHE_DIR={}"],
)
def test_it_can_be_turned_off_and_yields_to_the_settings_of_jax(tmp_path, setting):
    name, value = setting.format(tmp_path / "own").split("=")
    assert printed(tmp_path, **{name: value}) == ["traced", "5.0"]
    assert not (tmp_path / "cesjax").exists()


@pytest.mark.slow
def test_a_second_process_gives_the_same_draws_from_the_kept_kernels(tmp_path):
    program = """
import jax, cesjax
problem = cesjax.Problem(lambda x: x**3, cesjax.Normal(0, 1), [1.0], noise_sd=0.1)
print(cesjax.run(jax.random.key(0), problem).samples.sum())
"""
    first = printed(tmp_path, program)
    files = {path: path.stat().st_ino for path in (tmp_path / "cesjax").iterdir()}
    assert printed(tmp_path, program) == first and len(files) > 5
    assert files == {path: path.stat().st_ino for path in (tmp_path / "cesjax").iterdir()}


@pytest.fixture
def kept_here(tmp_path, monkeypatch):
    monkeypatch.setenv("CESJAX_CACHE", str(tmp_path))
    before = jax.config.jax_compilation_cache_dir
    jax.config.update("jax_compilation_cache_dir", None)
    yield
    jax.config.update("jax_compilation_cache_dir", before)


def test_all_that_decides_a_program_names_it_and_a_users_code_is_never_kept(tmp_path, kept_here):
    apply, x = quick_jit()(lambda function, x, power: function(x) ** power), np.full(2, 2.0)

    def files():
        return len(list(tmp_path.iterdir()))

    assert apply(jax.lax.neg, x, 2)[0] == 4 and apply(jax.lax.neg, 2 * x, 2)[0] == 16
    assert files() == 1
    assert apply(jax.lax.neg, x, 3)[0] == -8 and apply(jax.lax.square, x, 3)[0] == 64
    assert apply(jax.lax.square, x[:1], 3).shape == (1,)
    with jax.enable_x64(False):
        assert apply(jax.lax.square, x, 3).dtype == np.float32
    assert files() == 5
    for own in (doubled, jax.jit(doubled), jax.tree_util.Partial(doubled), lambda x: 2 * x):
        assert apply(own, x, 1)[0] == 4
    assert files() == 5


def test_work_on_the_cpu_of_a_host_with_a_gpu_is_kept(tmp_path, kept_here, monkeypatch):
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    apply, x = quick_jit()(lambda function, x: function(x)), np.full(7, 2.0)
    assert apply(jax.lax.neg, x)[0] == -2 and not any(tmp_path.iterdir())
    with on_cpu():
        assert apply(jax.lax.neg, x)[0] == -2 and any(tmp_path.iterdir())


def doubled(x):
    return 2 * x


def test_the_folder_drops_what_was_used_least(tmp_path):
    folder = CacheFolder(tmp_path, most_bytes=3500)
    for age, name in enumerate("abc"):
        folder.write(name, bytes(1000))
        os.utime(tmp_path / f"{name}.kernel", (age, age))
    assert folder.read("a") == bytes(1000)
    (tmp_path / "notes.txt").write_bytes(bytes(5000))
    folder.write("d", bytes(1000))
    assert sorted(path.stem for path in tmp_path.iterdir()) == ["a", "c", "d", "notes"]


def test_writers_share_a_folder_and_a_reader_never_sees_half_a_file(tmp_path):
    folder = CacheFolder(tmp_path, most_bytes=300_000)

    def write_and_read(index):
        folder.write(str(index % 4), bytes([index % 4]) * 100_000)
        return folder.read(str(index % 4)) in (None, bytes([index % 4]) * 100_000)

    with ThreadPoolExecutor(8) as pool:
        assert all(pool.map(write_and_read, range(100)))


def test_a_folder_that_others_can_write_or_that_cannot_be_made_is_not_used(tmp_path):
    tmp_path.chmod(0o777)
    assert not CacheFolder(tmp_path).usable()
    (tmp_path / "file").touch()
    blocked = CacheFolder(tmp_path / "file" / "cache")
    blocked.write("a", b"x")
    assert not blocked.usable() and blocked.read("a") is None
