"""From anomalies to an alarm, a notice and incidents, by one policy."""
