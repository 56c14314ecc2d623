import argparse

import numpy as np
import pytest

from benchmarks.resuming import parse_and_resume, saved


def test_a_benchmark_that_is_killed_goes_on_from_its_file(tmp_path, monkeypatch):
    file, measured = tmp_path / "new" / "rows.jsonl", []
    monkeypatch.setattr("sys.argv", ["benchmark", "--rows", str(file)])
    monkeypatch.setenv("CESJAX_BENCHMARK_ROWS", "")

    def row(seed, fatal):
        if seed == fatal:
            raise KeyboardInterrupt
        measured.append(seed)
        return np.int64(seed), np.inf, np.True_

    def table(fatal=None):
        parse_and_resume(argparse.ArgumentParser(), "name")
        return [saved(f"seed {seed}", row, seed, fatal) for seed in range(4)]

    with pytest.raises(KeyboardInterrupt):
        table(fatal=2)
    file.write_text(file.read_text() + '{"name": "seed 2", "comm')
    assert table() == table() == [[seed, np.inf, True] for seed in range(4)]
    assert measured == [0, 1, 2, 3]
