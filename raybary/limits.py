"""How large an input may be. Past a limit, raybary refuses at once and says what would fit."""

MAX_SIZE = 2**20  # the candidate filter packs a cell's index into 20 bits
MAX_DRAWS = 2**30  # shares are indexed by 32-bit integers
MAX_DIMENSION = 100_000
MAX_MAGNITUDE = 1e150  # squared distances must stay finite
MAX_LINE_BYTES = 2**24
MAX_DECOMPRESSED_BYTES = 2**34
MAX_PIXELS = 2**27
