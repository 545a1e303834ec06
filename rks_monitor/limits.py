"""Stated limits. Input past one is refused before any long work starts."""

MAX_COLUMNS = 5_000
MAX_FEATURES = 8_192  # columns, with each element of a vector counted as one
MAX_CELL_LENGTH = 1_000_000
MAX_NESTING = 32  # lists, structs and maps inside one another, in one cell
MAX_LINE_BYTES = 64_000_000  # of a text file
MAX_WORKBOOK_BYTES = 200_000_000
MAX_PERMUTATIONS = 99_999
MAX_DEGREE = 20
MAX_SAMPLED_ROWS = 1_000_000
MAX_RULE_VALUES = 100_000
MAX_PATTERN_LENGTH = 1_000
MAX_YAML_BYTES = 1_000_000
MAX_YAML_ALIASES = 100
