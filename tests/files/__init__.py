"""Without these libraries, the whole folder is skipped."""

import boltons  # noqa: F401
import charset_normalizer  # noqa: F401
import imagecodecs  # noqa: F401
import matplotlib  # noqa: F401
import OpenImageIO  # noqa: F401
