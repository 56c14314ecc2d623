import errno
import fcntl
import os
import platform
import subprocess
import sys

import pytest

from cesjax.io.directory import locked


@pytest.mark.parametrize("number", [errno.ENOLCK, errno.ENOSYS], ids=["NFS", "Lustre"])
def test_without_locks_a_lease_keeps_others_out_and_lapses_with_its_holder(
    number, tmp_path, monkeypatch
):
    def flock(*arguments):
        raise OSError(number, os.strerror(number))

    monkeypatch.setattr(fcntl, "flock", flock)
    with locked(tmp_path), pytest.raises(ValueError, match="in use by another"), locked(tmp_path):
        pass
    lease, dead = tmp_path / ".lease", subprocess.Popen([sys.executable, "-c", ""])
    dead.wait()
    lease.write_text(f"{dead.pid} {platform.node()}")
    with locked(tmp_path):
        assert lease.read_text().startswith(f"{os.getpid()} ")
    lease.write_text("1 another-host")
    with pytest.raises(ValueError, match="wait two minutes"), locked(tmp_path):
        pass
    os.utime(lease, (0, 0))
    with locked(tmp_path):
        assert "another-host" not in lease.read_text()
