"""Running chunks side by side: on the machine's cores, or on a Dask cluster.

The local workers are plain child processes. A `ProcessPoolExecutor` cannot be stopped in mid-task, its
workers answer an early Ctrl-C with tracebacks, and they run the caller's script again.
"""

import logging
import os
import subprocess
import sys
import threading
import traceback
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import CancelledError, Future, ThreadPoolExecutor
from contextlib import ExitStack, contextmanager, suppress
from functools import partial
from importlib import import_module
from multiprocessing.connection import Connection, Pipe
from queue import SimpleQueue

from hsrl_processing.batch.chunk import Chunk, ChunkResult, process_chunk
from hsrl_processing.errors import HsrlError

log = logging.getLogger("hsrl")


def on_cores(chunks: Iterable[Chunk], workers: int) -> Iterator[ChunkResult]:
    idle: SimpleQueue[Connection] = SimpleQueue()

    def run(chunk: Chunk) -> ChunkResult:
        link = idle.get()
        try:
            link.send(chunk)
            outcome: ChunkResult | Exception = link.recv()
        except (EOFError, OSError):
            raise HsrlError("a worker died, perhaps out of memory; resume with fewer --workers") from None
        finally:
            idle.put(link)
        if isinstance(outcome, Exception):
            raise outcome
        return outcome

    # Left in reverse: the workers are killed, which frees the threads, and only then do the links close.
    with ExitStack() as links, ThreadPoolExecutor(workers) as threads, ExitStack() as processes:
        for _ in range(workers):
            ours, theirs = Pipe()
            idle.put(links.enter_context(ours))
            with theirs:
                processes.enter_context(_worker(theirs))
        yield from _in_order(lambda chunk: threads.submit(run, chunk), chunks, workers)


def on_cluster(chunks: Iterable[Chunk], scheduler: str) -> Iterator[ChunkResult]:
    try:
        distributed = import_module("distributed")
    except ImportError:
        raise HsrlError(
            "--dask needs the extra of that name: in the checkout, pip install '.[dask]'"
        ) from None
    try:
        client = distributed.Client(scheduler, set_as_default=False)
    except (OSError, ValueError) as error:
        raise HsrlError(f"no Dask scheduler at {scheduler}: {error}") from None
    with client:
        if not client.nthreads():
            log.warning("waiting for a worker to join %s", scheduler)
            client.wait_for_workers(1)
        submit = partial(client.get_executor(pure=False).submit, process_chunk)
        try:
            yield from _in_order(submit, chunks, sum(client.nthreads().values()))
        except (distributed.KilledWorker, CancelledError):
            raise HsrlError(
                f"the cluster at {scheduler} lost a task; run the command again to resume"
            ) from None


def _in_order(
    submit: Callable[[Chunk], Future[ChunkResult]], chunks: Iterable[Chunk], workers: int
) -> Iterator[ChunkResult]:
    """Only a few chunks are handed out ahead, since each lists its files."""
    running: deque[Future[ChunkResult]] = deque()
    for chunk in chunks:
        running.append(submit(chunk))
        if len(running) > 2 * workers:
            yield running.popleft().result()
    while running:
        yield running.popleft().result()


@contextmanager
def _worker(link: Connection) -> Iterator[None]:
    """In a session of its own, so that Ctrl-C reaches the command alone."""
    with subprocess.Popen(
        [sys.executable, "-P", "-m", __name__, str(link.fileno())],
        stdin=subprocess.PIPE,
        pass_fds=[link.fileno()],
        env=os.environ | {"PYTHONPATH": os.pathsep.join(sys.path)},
        start_new_session=True,
    ) as process:
        try:
            yield
        finally:
            process.kill()


def _serve(link: Connection) -> None:
    def follow_parent() -> None:
        os.read(sys.stdin.fileno(), 1)  # returns when the command ends, even by a kill
        os._exit(1)

    threading.Thread(target=follow_parent, daemon=True).start()
    with suppress(EOFError, ConnectionError):
        while chunk := link.recv():
            try:
                link.send(process_chunk(chunk))
            except Exception as error:
                error.add_note(traceback.format_exc())
                link.send(error)


if __name__ == "__main__":
    _serve(Connection(int(sys.argv[1])))
