"""Output that survives a closed pipe and any code page, and the exit codes."""

import errno
import os
import sys
from typing import TextIO

from ivtools.results.display import encodable, one_line

FAILED, INCOMPLETE, INTERRUPTED = 1, 3, 130  # argparse gives 2 for a misused flag


def say(kind: str, message: str) -> None:
    if sys.stderr is not None:
        write(sys.stderr, f"ivtools: {kind}: {one_line(message)}")


def write(stream: TextIO, text: str) -> None:
    try:
        print(encodable(text, stream.encoding or "utf-8"), file=stream, flush=True)
    except OSError as error:
        # Python flushes again on exit, which would fail in the same way.
        os.dup2(os.open(os.devnull, os.O_WRONLY), stream.fileno())
        if error.errno not in (errno.EPIPE, errno.EINVAL):  # `| head`; the second is Windows's
            raise OSError(f"The output could not be written: {error.strerror}.") from None
