"""The benchmarks. They time compiled code, so no kernel starts as plain Python."""

import os

os.environ.setdefault("RSMDP_COMPILE_AT_ONCE", "1")
