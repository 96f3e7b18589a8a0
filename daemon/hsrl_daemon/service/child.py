"""Work in a child process, so that a crash or a hang there ends there."""

import asyncio
import sys
from asyncio.subprocess import PIPE
from contextlib import suppress
from pathlib import Path


async def run_module(module: str, *arguments: str | Path, limit_s: float, stdin: bytes = b"") -> str:
    """What it prints. Raises ChildProcessError with its last complaint if it fails or takes too long."""
    # In a group of its own, so that a Ctrl-C meant for the service does not pass for a failure.
    child = await asyncio.create_subprocess_exec(
        sys.executable, "-m", module, *arguments, stdin=PIPE, stdout=PIPE, stderr=PIPE, process_group=0
    )
    try:
        async with asyncio.timeout(limit_s):
            output, complaint = await child.communicate(stdin)
    except TimeoutError:
        raise ChildProcessError(f"it took more than {limit_s:.0f} s") from None
    finally:
        if child.returncode is None:
            with suppress(ProcessLookupError):
                child.kill()
            await child.communicate()
    if child.returncode:
        reason = complaint.decode(errors="replace").strip().rpartition("\n")[2]
        raise ChildProcessError(reason or f"exit status {child.returncode}")
    return output.decode(errors="replace")
