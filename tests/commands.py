"""Run `jaxfusion` as a real process, with small blocks, and with a mishap if a test wants one."""

import contextlib
import itertools
import os
import signal
import socket
import subprocess
import sys
from unittest.mock import patch

import pytest

BLOCK_BYTES = 68_000
needs_posix = pytest.mark.skipif(
    os.name != "posix", reason="needs POSIX's signals, limits or modes"
)


@contextlib.contextmanager
def started(*arguments, **environment):
    """KILL_AFTER is a number of blocks, FILE_LIMIT one of bytes, and NO_FIT forbids a fit."""
    command = [sys.executable, "-P", __file__, *map(str, arguments)]
    variables = os.environ | {name: str(value) for name, value in environment.items()}
    with subprocess.Popen(
        command, env=variables, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True
    ) as process:
        try:
            yield process
        finally:
            process.kill()


def finished(process):
    """The exit status and the standard error."""
    errors = process.communicate(timeout=300)[1]
    return process.returncode, errors


def run(*arguments, **environment):
    with started(*arguments, **environment) as process:
        return finished(process)


def loopback_address():
    with socket.socket() as listener:
        listener.bind(("127.0.0.1", 0))
        return f"127.0.0.1:{listener.getsockname()[1]}"


def stopping_after(compute, count, stop):
    """Wrap `Job.compute` to call `stop` once so many blocks have been written."""

    def wrapped(job, blocks, write):
        written = itertools.count()

        def write_or_stop(*block):
            if next(written) == count:
                stop()
            write(*block)

        compute(job, blocks, write_or_stop)

    return wrapped


def _main():
    from jaxfusion.cli import main
    from jaxfusion.data import blocks
    from jaxfusion.pipeline import request
    from jaxfusion.pipeline.job import Job

    patch.object(blocks, "BLOCK_BYTES", BLOCK_BYTES).start()
    if count := os.environ.get("KILL_AFTER"):
        Job.compute = stopping_after(
            Job.compute, int(count), lambda: signal.raise_signal(signal.SIGKILL)
        )
    if limit := os.environ.get("FILE_LIMIT"):
        import resource

        resource.setrlimit(resource.RLIMIT_FSIZE, (int(limit), int(limit)))
    if os.environ.get("NO_FIT"):
        patch.object(request, "fit_unprepared", None).start()
    return main()


if __name__ == "__main__":
    sys.exit(_main())
