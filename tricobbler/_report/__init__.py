"""The HTML report: one file that holds a run's data and the code that shows it."""

from tricobbler._report.page import render

__all__ = ["render"]
