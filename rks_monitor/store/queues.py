"""The names of the queues in which reports wait for sinks."""

from __future__ import annotations

from typing import NamedTuple, Self

_ARROW = " -> "


class QueueName(NamedTuple):
    """A sink's name and, if the sink tells it, the destination that its reports are meant for."""

    sink: str
    destination: str | None = None

    @classmethod
    def parse(cls, text: str) -> Self:
        sink, _, destination = text.partition(_ARROW)
        return cls(sink, destination or None)

    def __str__(self) -> str:
        return f"{self.sink}{_ARROW}{self.destination}" if self.destination else self.sink
