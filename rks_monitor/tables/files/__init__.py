"""Reading files as people save them, a bounded piece at a time."""
