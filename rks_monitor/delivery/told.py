"""Which alerts a receiver has been told of, so that each is raised once and ended once."""

from __future__ import annotations

from rks_monitor.render.addresses import token
from rks_monitor.store.files import Files

_FOLDER = "alerts"


class Told:
    """The keys of one `channel`'s alerts, as the names of empty files in a monitor's folder.

    Hold a `claim` while you use it. An alert is noted after its post, so a crash repeats the post.
    """

    def __init__(self, files: Files, *channel: str) -> None:
        self._files, self._stem = files, f"{_FOLDER}/{token(*channel)}."
        own = (name for name in files.names(_FOLDER) if name.startswith(self._stem))
        states = [name.removeprefix(self._stem).rpartition(".") for name in own]
        self.open = [key for key, _, state in states if state == "open"]
        self.ended = [key for key, _, state in states if state == "ended"]

    def note_raised(self, key: str) -> None:
        self._files.create(f"{self._stem}{key}.open", b"")
        self.open.append(key)

    def note_ended(self, key: str) -> None:
        self._files.create(f"{self._stem}{key}.ended", b"")
        self._files.delete(f"{self._stem}{key}.open")
        self.open.remove(key)
        self.ended.append(key)
