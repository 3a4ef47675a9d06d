"""Benchmarks on TNTP networks. docs/performance.md gives the method and the results."""

import logging
import os

os.environ["AEQ_SHOW_PROGRESS"] = "FALSE"
logging.getLogger("aequilibrae").addFilter(lambda record: "at least one NaN" not in record.getMessage())
