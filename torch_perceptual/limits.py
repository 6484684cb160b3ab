"""The largest inputs that the package takes. `docs/contract.md` lists them. This file loads no torch."""

MAX_PIXELS = 250_000_000  # above 200-megapixel phones and 240-megapixel pixel-shift cameras
MAX_LEVELS = 32
MAX_PATCH_SIZE = 1023
MAX_DIRECTIONS = 64  # of the adaptive metric, whose time grows with their cube
MAX_FILTER_SIZE = 15
MAX_SAMPLES_PER_DEGREE = 1000
MAX_SHIFT = 128
MAX_WEIGHTS_FILE_BYTES = 2**25
MAX_NEIGHBORHOOD, MAX_BINS = 51, 256  # of `mutual_information`
MAX_RESAMPLES = 100_000
MAX_WORST = 50  # images on the sheet of `compare`
MAX_WORKERS = 256
MAX_CHANNELS = 1024  # of a file
