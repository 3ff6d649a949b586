"""Showing a long wait, in a terminal or a notebook. A log gets nothing."""

import contextlib
import functools
import sys
import threading
import time
from collections.abc import Callable, Iterator
from typing import Any

import jax
from tqdm import tqdm

_DELAY, _TICK = 3.0, 0.25  # seconds

_waits: dict[int, tuple[float, tqdm]] = {}  # those under way with their starting times, the outermost first
_compiling: set[int] = set()  # the threads that are in XLA's compiler


def _is_watched() -> bool:
    stream = sys.stderr
    return type(stream).__module__.startswith(("ipykernel", "google.colab")) or getattr(stream, "isatty", bool)()


@functools.cache
def _listen_to_compiler() -> None:
    def listener(note: Callable[[int], None]) -> Callable[..., None]:
        def listen(event: str, *_: Any, **__: Any) -> None:
            if event.endswith("backend_compile_duration"):
                note(threading.get_ident())

        return listen

    jax.monitoring.register_scalar_listener(listener(_compiling.add))
    jax.monitoring.register_event_duration_secs_listener(listener(_compiling.discard))


def _tick(done: threading.Event) -> None:
    """Keep the innermost bar alive while the work itself reports nothing."""
    while not done.wait(_TICK):
        for bar in [bar for _, bar in list(_waits.values()) if not bar.disable][-1:]:
            name = bar.desc.partition(" (")[0]
            bar.set_description_str(f"{name} (compiling)" if _compiling else name, refresh=False)
            bar.update(0)


@contextlib.contextmanager
def progress_bar(show: bool, description: str, total: int | None = None, unit: str | None = None) -> Iterator[tqdm]:
    """A bar on standard error that appears three seconds into the outermost call. Without a `unit` it is a clock."""
    began, outer = next(iter(list(_waits.values())), (time.monotonic(), None))
    show = show and _is_watched() and (outer is None or not outer.disable)
    layout: Any = (
        {"bar_format": "{desc}: {elapsed}"} if unit is None else {"unit": unit, "unit_scale": (total or 0) > 9999}
    )
    layout["nrows"] = 24  # A container's terminal may report no height, and tqdm would then hide the bar.
    delay, done = max(began + _DELAY - time.monotonic(), 1e-3), threading.Event()
    ticker = threading.Thread(target=_tick, args=(done,), daemon=True) if show and outer is None else None
    with tqdm(
        desc=description, total=total, delay=delay, miniters=0, position=0, leave=False, disable=not show, **layout
    ) as bar:
        _waits[id(bar)] = began, bar
        try:
            if ticker is not None:
                _listen_to_compiler()
                ticker.start()
            yield bar
        finally:
            _waits.pop(id(bar))
            done.set()
            if ticker is not None:
                ticker.join()
