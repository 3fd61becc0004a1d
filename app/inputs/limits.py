"""Limits on input, far above real use, so that a slip is refused before it costs anything."""

FILE_BYTES = 1_000_000
TABLE_BYTES = 100_000_000
ARCHIVE_BYTES = 1_000_000_000  # once unpacked; also an ASCII grid
MAP_CELLS = 100_000_000
REFINEMENTS = 20
SPECIES = 200
STEPS = 10**10
EVENTS = 10**6  # repeats of one
SERIES_ROWS = 10**7
SNAPSHOTS = 100_000
SWEEP_CASES = 100_000
