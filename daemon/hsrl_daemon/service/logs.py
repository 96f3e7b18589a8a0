"""Logging for a terminal or for systemd."""

import logging
import os
import sys

_PRIORITIES = {logging.DEBUG: 7, logging.INFO: 6, logging.WARNING: 4, logging.ERROR: 3, logging.CRITICAL: 2}


class _SystemdFormatter(logging.Formatter):
    """systemd adds the time itself, and reads a syslog priority at the start of each line."""

    def format(self, record: logging.LogRecord) -> str:
        lines = super().format(record).splitlines()
        return "\n".join(f"<{_PRIORITIES.get(record.levelno, 6)}>{line}" for line in lines)


def start_logging(level: int = logging.INFO) -> None:
    handler = logging.StreamHandler()
    stream = os.fstat(sys.stderr.fileno())
    if os.environ.get("JOURNAL_STREAM") == f"{stream.st_dev}:{stream.st_ino}":
        handler.setFormatter(_SystemdFormatter())
    else:
        handler.setFormatter(logging.Formatter("%(asctime)s %(levelname)-7s %(message)s"))
    logging.basicConfig(level=logging.WARNING, handlers=[handler])
    logging.getLogger("hsrl").setLevel(level)
    # What these have to say of a lost connection, an alarm says once.
    for library in ("mqtt", "amqtt", "transitions"):
        logging.getLogger(library).setLevel(logging.CRITICAL)
