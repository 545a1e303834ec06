"""``python -m rks_monitor`` is the ``rks-monitor`` command."""

from rks_monitor.cli import main

if __name__ == "__main__":
    raise SystemExit(main())
