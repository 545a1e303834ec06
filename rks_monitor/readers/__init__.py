"""Files and frames as people save them, read a bounded piece at a time."""
