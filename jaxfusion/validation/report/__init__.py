"""The evidence of `validate` as one HTML page, which needs no other file and runs no script."""

from jaxfusion.validation.report.page import write_report

__all__ = ["write_report"]
