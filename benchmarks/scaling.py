"""Time, peak memory and accuracy of one run as its length grows tenfold, up to 10⁹ steps.

Each length runs in a process of its own. The last line is `gym-dtd reproduce` at full scale.
"""

import os
import subprocess
import sys
import tempfile
import time

RUN = """
import sys, time
import gym_dtd as g

def run(steps):
    critics = {"c": g.GradLSTD(g.PowerBasis([2]), gamma=0.9)}
    record = lambda critic: [critic.theta[0], critic.stderr[0]]
    return g.replicate("gym_dtd/LinearAR-v0", critics, steps=steps, runs=1, seed=0, record=record)

run(10**6)
start = time.perf_counter()
theta, stderr = run(int(sys.argv[1]))["c"][0]
print(time.perf_counter() - start, theta - 1 / (1 - 0.9 * 0.49), stderr)
"""


def measure(*arguments):
    """Return what a Python process prints, and its peak memory in MB."""
    process = subprocess.Popen([sys.executable, "-c", *arguments], stdout=subprocess.PIPE)
    printed = process.stdout.read()
    _, status, usage = os.wait4(process.pid, 0)
    assert status == 0
    return printed, usage.ru_maxrss / 1024


measure(RUN, "1000")  # Fills the compilation cache.
previous = None
for power in (7, 8, 9):
    printed, memory = measure(RUN, str(10**power))
    seconds, error, stderr = map(float, printed.split())
    line = f"10^{power} steps: {seconds:.2f} s, {memory:.0f} MB, error {error:+.1e} ± {stderr:.1e}"
    if previous:
        line += f"; {seconds / previous[0]:.1f}× the time, {memory / previous[1]:.2f}× the memory"
    print(line)
    previous = seconds, memory

with tempfile.TemporaryDirectory() as folder:
    start = time.perf_counter()
    _, memory = measure("from gym_dtd.cli import main; main()", "reproduce", "--out", folder)
    print(f"reproduce: {time.perf_counter() - start:.0f} s, {memory:.0f} MB in its largest process")
