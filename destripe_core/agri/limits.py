"""What a file may ask of the machine. The largest real granule is one band of 21984² pixels, 0.97 GB."""

MOST_FILE_BYTES = 4 * 2**30
MOST_DECOMPRESSED_BYTES = 4 * 2**30
MOST_PIXELS_A_SIDE = 24_000
MOST_OBJECTS = 1_000
MOST_CHUNKS = 1_000_000
