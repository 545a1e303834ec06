"""A batch: its sampled rows, its times, and the calendar that cuts it into periods."""
