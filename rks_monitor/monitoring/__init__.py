"""The parts of a `Monitor`: its batches, its references, and one check from end to end."""
