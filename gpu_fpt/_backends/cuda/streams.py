"""How host threads share a GPU.

Each works on its own stream, so the launches of different engines overlap. One rule keeps that in
order: a thread waits for its stream before another thread may use its arrays.
"""

import contextlib
import importlib
from collections.abc import Callable, Iterator
from typing import Any, TypeVar

from gpu_fpt._backends.cuda.errors import explained
from gpu_fpt._threads import in_thread

_Found = TypeVar("_Found")


@contextlib.contextmanager
def own_stream(device: int, action: str, has_started: bool = True) -> Iterator[None]:
    """Works on a GPU, on the thread's own stream. It leaves the thread set to that GPU."""
    with explained(action, has_started):
        cuda = importlib.import_module("cupy").cuda
        cuda.Device(device).use()
        with cuda.Stream.ptds:
            yield


def on_device(
    device: int, action: str, work: Callable[[], _Found], has_started: bool = True
) -> _Found:
    """Calls `work` on a GPU, in another thread.

    To set the caller's device back afterwards would start a context on that device.
    """

    def there() -> _Found:
        with own_stream(device, action, has_started):
            return work()

    return in_thread(there).result()


def wait(cupy: Any) -> None:
    """Waits for all that this thread has given to its GPU."""
    cupy.cuda.Stream.ptds.synchronize()
