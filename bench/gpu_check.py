"""Check every method, verb and filter on this machine's device, time the benchmarks, and write one report.

It needs the library's dependencies and a checkout, and no network. Each check runs in a process of its own, so that a
crash hides no other. The timings follow on the idle device. On a CPU all of it runs at small sizes.
"""

import argparse
import ast
import os
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

HERE = Path(__file__).resolve().parent
_CHECKS_SHARE = 0.7  # of the time
_MOST_PROCESSES = 12  # Each holds half a GiB of the device's memory.


def names_in(module):
    """Its public functions. Importing it would take the device's memory."""
    body = ast.parse((HERE / f"{module}.py").read_text()).body
    return [node.name for node in body if isinstance(node, ast.FunctionDef) and not node.name.startswith("_")]


def run(module, name, deadline):
    """The verdict, the seconds taken, and what `module.name()` printed or why it failed."""
    if (left := deadline - (began := time.monotonic())) < 1:
        return "not run", 0, "The time was up. Raise --minutes, or name it."
    paths = os.pathsep.join(filter(None, [str(HERE.parent), str(HERE), os.environ.get("PYTHONPATH")]))
    environment = os.environ | {"PYTHONPATH": paths, "XLA_PYTHON_CLIENT_PREALLOCATE": "false", "MPLBACKEND": "Agg"}
    command = [sys.executable, "-c", f"import {module}; {module}.{name}()"]
    try:
        done = subprocess.run(command, env=environment, capture_output=True, text=True, timeout=left)
    except subprocess.TimeoutExpired:
        return "timed out", left, "Raise --minutes, or name it."
    verdict = "FAILED" if done.returncode else "passed"
    return verdict, time.monotonic() - began, (done.stdout + done.stderr[-2500:] * bool(done.returncode)).strip()


def report(wanted, minutes):
    """Its text, and whether everything passed."""
    began = time.monotonic()
    checks, timings = (
        [name for name in names_in(module) if name in wanted or not wanted]
        for module in ("device_checks", "device_rates")
    )
    deadline = began + 60 * minutes * (_CHECKS_SHARE if timings else 1)

    def shown(module, name, deadline):
        result = run(module, name, deadline)
        print(f"{name}: {result[0]} in {result[1]:.0f} s", file=sys.stderr, flush=True)
        return result

    with ThreadPoolExecutor(min(os.cpu_count() or 1, _MOST_PROCESSES)) as pool:
        machine = pool.submit(run, "common", "show_hardware", deadline)
        checked = dict(zip(checks, pool.map(lambda name: shown("device_checks", name, deadline), checks), strict=True))
    timed = {name: shown("device_rates", name, began + 60 * minutes) for name in timings}
    failures = {name: result for name, result in (checked | timed).items() if result[0] != "passed"}
    lines = ["# jaxbridge on this device", "", machine.result()[2], "", "An error under 1 is within tolerance.", ""]
    lines += ["| check | verdict | seconds | error |", "| --- | --- | --- | --- |"]
    for name, (verdict, seconds, text) in checked.items():
        lines.append(f"| {name} | {verdict} | {seconds:.0f} | {'' if name in failures else text} |")
    lines += [f"\n{text}" for name, (_, _, text) in timed.items() if name not in failures]
    lines += [f"\n## {name}: {verdict}\n\n```\n{text}\n```" for name, (verdict, _, text) in failures.items()]
    count = len(checked) + len(timed)
    lines.append(f"\n{count - len(failures)} passed, {len(failures)} failed, in {time.monotonic() - began:.0f} s")
    return "\n".join(lines) + "\n", not failures


if __name__ == "__main__":
    known = names_in("device_checks") + names_in("device_rates")
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", help=f"run only these, of: {', '.join(known)}")
    parser.add_argument("--report", type=Path, default=Path("gpu-report.md"), help="the file to write")
    parser.add_argument("--minutes", type=float, default=7.8, help="what is not done by then counts as failed")
    arguments = parser.parse_args()
    if unknown := set(arguments.names) - set(known):
        parser.error(f"Unknown names: {', '.join(sorted(unknown))}. The choices are: {', '.join(known)}.")
    text, passed = report(arguments.names, arguments.minutes)
    arguments.report.write_text(text)
    print(text)
    sys.exit(not passed)
