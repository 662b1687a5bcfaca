import json
import sys

import numpy as np
import pytest

from gym_dtd import cli


@pytest.fixture
def run(monkeypatch, capsys, tmp_path):
    """Run the command, and return its exit code, standard output and standard error."""
    monkeypatch.chdir(tmp_path)
    work = np.random.default_rng(0).exponential(500, 600)
    np.savetxt("load.csv", work, "%.0f", header="work", comments="")

    def run(line, *more):
        monkeypatch.setattr(sys, "argv", ["gym-dtd", *line.split(), *map(str, more)])
        with pytest.raises(SystemExit) as stop:
            cli.main()
        return stop.value.code, *capsys.readouterr()

    return run


@pytest.fixture
def result(run):
    def result(line, *more):
        code, out, _ = run(f"{line} --json", *more)
        assert code == 0
        return json.loads(out)

    return result
