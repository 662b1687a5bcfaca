"""Imports and the compilation cache."""

import os
import subprocess
import sys
import textwrap


def python(code, **environment):
    command = [sys.executable, "-c", textwrap.dedent(code)]
    done = subprocess.run(command, capture_output=True, text=True, env=os.environ | environment)
    assert done.returncode == 0, done.stderr
    return done.stdout.split()


def test_imports_are_light_and_compile_nothing():
    first, later, compiled = python("""
        import sys, gym_dtd.cli
        heavy = {"torch", "stable_baselines3", "jax", "mujoco", "dask", "matplotlib", "polars"}
        print(sorted((heavy | {"numba", "scipy"}) & set(sys.modules)))
        from numba.core import event
        with event.install_recorder("numba:compile") as compilations:
            from gym_dtd import *
        print(sorted(heavy & set(sys.modules)), len(compilations.buffer))
    """)
    assert (first, later, compiled) == ("[]", "[]", "0")


def test_a_second_run_compiles_nothing():
    code = """
        import gym_dtd as g
        from numba.core import event
        queue, basis, policy = "gym_dtd/SpeedScaling-v0", g.PowerBasis([1.5, 1]), g.SqrtPolicy()
        with event.install_recorder("numba:compile") as compilations:
            g.policy_iteration(queue, policy, basis, iterations=1, seed=0)
            g.replicate(queue, {"c": g.GradLSTD(basis)}, policy=policy, steps=10**5, runs=1)
            g.LSTD(g.PolynomialBasis(1, 9)).fit(*g.rollout(queue, policy, steps=100))
        print(len(compilations.buffer))
    """
    python(code)
    assert python(code) == ["0"]


def test_the_cache_is_reused_sees_edits_and_survives_unwritable_folders(tmp_path):
    (tmp_path / "__pycache__").write_text("A file here makes the folder impossible, even for root.")
    (tmp_path / "outer.py").write_text(
        "from gym_dtd._jit import kernel\nfrom inner import part\n"
        "@kernel\ndef whole(x): return part(x) + 1\n"
    )
    nowhere = str(tmp_path / "__pycache__" / "home")
    places = {"HOME": nowhere, "XDG_CACHE_HOME": nowhere, "NUMBA_CACHE_DIR": ""}
    results = []
    for factor in (2, 2, 3):
        (tmp_path / "inner.py").write_text(
            f"from gym_dtd._jit import formula\n@formula\ndef part(x): return {factor} * x\n"
        )
        code = "from outer import whole; print(whole(1), len(whole.stats.cache_misses))"
        results.append(python(code, PYTHONPATH=str(tmp_path), TMPDIR=str(tmp_path), **places))
    assert results == [["3", "1"], ["3", "0"], ["4", "1"]]
