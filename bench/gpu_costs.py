"""What a JAX function would cost on a Tesla T4, read from XLA's optimised program. No GPU is needed, and none runs.

The length of an *open* loop depends on the data. Its rounds are counted in a run on the CPU with the same shapes.
"""

import collections
import contextlib
import itertools
import math
import re
from typing import NamedTuple
from unittest import mock

import jax
from jax import lax
from jax.experimental import topologies

from jaxbridge._runtime import shaped_for

LAUNCH_SECONDS, WAIT_SECONDS, BYTES_A_SECOND = 5e-6, 1e-5, 320e9
_T4 = {
    "threads_per_block_limit": 1024,
    "threads_per_warp": 32,
    "threads_per_core_limit": 1024,
    "core_count": 40,
    "fpus_per_core": 64,
    "shared_memory_per_block": 48 * 2**10,
    "shared_memory_per_block_optin": 2**16,
    "shared_memory_per_core": 2**16,
    "block_dim_limit_x": 2**31 - 1,
    "block_dim_limit_y": 2**16 - 1,
    "block_dim_limit_z": 2**16 - 1,
    "registers_per_core_limit": 2**16,
    "registers_per_block_limit": 2**16,
    "memory_bandwidth": int(BYTES_A_SECOND),
    "l2_cache_size": 2**22,
    "clock_rate_ghz": 1.59,
    "device_memory_size": 15_843_721_216,
}
_TIME_ROUNDS = 5  # An unrolled loop over time has at least so many, and a loop over blocks fewer.
_KERNELS = {"fusion", "copy", "custom-call", "sort", "dot"}
_PARTIAL_READS = {"dynamic-slice", "slice", "gather"}


class Cost(NamedTuple):
    launches: int
    waits: int  # for the host: at each conditional, and at each test of an open loop
    moved: int  # bytes read and written
    depth: int  # of open loops
    open_in_time: bool  # whether an open loop stands inside a loop over a path's steps
    output: int
    scratch: int

    @property
    def overhead_seconds(self):
        return self.launches * LAUNCH_SECONDS + self.waits * WAIT_SECONDS

    @property
    def seconds(self):
        """A lower bound, since it leaves out arithmetic."""
        return self.overhead_seconds + self.moved / BYTES_A_SECOND


def t4():
    fields = " ".join(f"{name}: {value}" for name, value in _T4.items())
    description = (
        f"gpu_device_info {{ {fields} cuda_compute_capability {{ major: 7 minor: 5 }} }} "
        'platform_name: "CUDA" dnn_version_info { major: 9 minor: 8 } device_description_str: "Tesla T4"'
    )
    return topologies.get_topology_desc(platform="cuda", target_config=description, topology="1x1x1").devices[0]


@contextlib.contextmanager
def _labelled_loops(rounds=None):
    """Name each open loop by its place in the trace and, given a counter, count its rounds."""
    numbers = itertools.count()

    def labelled(loop, is_open):
        def run(*inputs, **options):
            if not is_open(*inputs):
                return loop(*inputs, **options)
            (*bounds, body, start), name = inputs, f"open{next(numbers)}_"

            def counted(*state):
                jax.debug.callback(lambda: rounds.update([name]))
                return body(*state)

            with jax.named_scope(name):
                return loop(*bounds, body if rounds is None else counted, start, **options)

        return run

    patches = {
        "while_loop": labelled(lax.while_loop, lambda *_: True),
        "fori_loop": labelled(lax.fori_loop, lambda *inputs: any(isinstance(x, jax.core.Tracer) for x in inputs[:2])),
    }
    jax.clear_caches()
    with mock.patch.multiple(lax, **patches), shaped_for("gpu"):
        yield


def cost_on_t4(function, inputs, with_rounds):
    """The cost with each open loop counted once, and then with its real rounds if those are wanted."""
    sharding = jax.sharding.SingleDeviceSharding(t4())
    shapes = jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape, x.dtype, sharding=sharding), jax.device_put(inputs))
    with _labelled_loops():
        compiled = jax.jit(function).lower(*shapes).compile()
    program, memory, rounds = Program(compiled.as_text()), compiled.memory_analysis(), None
    if program.count(None).depth and with_rounds:
        with _labelled_loops(rounds := collections.Counter()):
            jax.block_until_ready(jax.jit(function)(*inputs))
            jax.effects_barrier()
    sizes = {"output": memory.output_size_in_bytes, "scratch": memory.temp_size_in_bytes}
    return [program.count(own)._replace(**sizes) for own in (None, rounds)]


class _Instruction(NamedTuple):
    size: int
    operation: str
    operands: list
    rest: str


class Program:
    """The text of an XLA module, as computations of named instructions."""

    def __init__(self, text):
        self.computations = {}
        for line in text.splitlines():
            if head := re.match(r"(ENTRY )?(%\S+) \(.*\{$", line):
                current = self.computations[head[2]] = {}
                self.entry = head[2] if head[1] else getattr(self, "entry", None)
            elif parts := re.match(r"\s+(?:ROOT )?(%\S+) = (.*?) ([a-z][a-z\-]*)\((.*?)\)(.*)", line):
                arrays = re.findall(r"([a-z]+)(\d*)\[([\d,]*)\]", parts[2])
                size = sum(
                    int(bits or 8) // 8 * math.prod(map(int, filter(None, d.split(",")))) for _, bits, d in arrays
                )
                current[parts[1]] = _Instruction(size, parts[3], re.findall(r"%[\w.\-]+", parts[4]), parts[5])

    def count(self, rounds, name=None, times=1, in_time=False):
        """The cost of running a computation so many times. A conditional costs its dearest branch."""
        total, body = Cost(0, 0, 0, 0, False, 0, 0), self.computations[name or self.entry]
        for step in body.values():
            called = [x for x in re.findall(r"%[\w.\-]+", step.rest) if x in self.computations]
            if step.operation == "while":
                own = self._loop(step, rounds, times, in_time)
            elif step.operation == "conditional":
                own = max(self.count(rounds, branch, times, in_time) for branch in called)
                own = own._replace(waits=own.waits + times)
            elif step.operation in ("call", "async-start"):
                own = self.count(rounds, called[0], times, in_time)
            elif step.operation in _KERNELS:
                inside = self.computations[called[0]] if step.operation == "fusion" else None
                moved = _fused_bytes(inside) if inside else step.size + sum(body[x].size for x in step.operands)
                own = Cost(times, 0, times * moved, 0, False, 0, 0)
            else:
                continue
            total = Cost(*map(sum, zip(total[:3], own[:3], strict=True)), *map(max, total[3:], own[3:]))
        return total

    def _loop(self, step, rounds, times, in_time):
        body = re.search(r"body=(%[\w.\-]+)", step.rest)[1]
        if known := re.search(r'trip_count":\{"n":"(\d+)', step.rest):
            return self.count(rounds, body, times * int(known[1]), in_time or int(known[1]) >= _TIME_ROUNDS)
        label = re.findall(r"open\d+_", step.rest)
        count = rounds[label[-1]] if label and rounds is not None else times
        inner = self.count(rounds, body, count)
        return inner._replace(
            launches=inner.launches + count + times,
            waits=inner.waits + count + times,
            depth=inner.depth + 1,
            open_in_time=inner.open_in_time or in_time,
        )


def _fused_bytes(body):
    """A fused kernel reads only the part of an operand that it slices, and writes only what it updates in place."""

    def users(name):
        for other, step in body.items():
            if name in step.operands:
                yield from users(other) if step.operation == "bitcast" else [(step, step.operands[0] == name)]

    def read(name):
        parts = [
            (step.size if step.operation in _PARTIAL_READS else 0 if step.operation in in_place else math.inf)
            if is_first
            else math.inf
            for step, is_first in users(name)
        ]
        return min(body[name].size, sum(parts))

    def written(step):
        if step.operation in ("tuple", "bitcast"):
            return sum(written(body[x]) for x in step.operands)
        return body[step.operands[in_place[step.operation]]].size if step.operation in in_place else step.size

    in_place = {"dynamic-update-slice": 1, "scatter": 2}  # the operand that holds the update
    parameters = [name for name, step in body.items() if step.operation == "parameter"]
    return sum(map(read, parameters)) + written(list(body.values())[-1])
