"""report.html: one self-contained page."""

from exporters.report.page import write_report, write_review_report

__all__ = ["write_report", "write_review_report"]
