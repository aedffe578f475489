"""Every figure of the reports, as a function that takes and returns Matplotlib axes."""

from survlgd.report.figures import *  # noqa: F403
from survlgd.report.figures import __all__ as __all__
