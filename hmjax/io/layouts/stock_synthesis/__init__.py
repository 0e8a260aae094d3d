"""Stock Synthesis: the series and the biology in its `Report.sso`, or its time series alone.

`report` finds the sections, and `series` reads SSB and recruits. For the biology, `tables` lays the
sections out as arrays, `fishing` and `recruiting` interpret them, and `biology` joins the sexes.
"""

from hmjax.io.layouts.stock_synthesis.report import is_report
from hmjax.io.layouts.stock_synthesis.series import report_grid, yearly

__all__ = ["is_report", "report_grid", "yearly"]
