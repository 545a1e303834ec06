"""Getting stored reports to sinks: queues, locks, deadlines and the summary."""
