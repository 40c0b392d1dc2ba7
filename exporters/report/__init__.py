"""report.html: one self-contained page."""

from exporters.report.page import write_report

__all__ = ["write_report"]
