"""What a benchmark yields."""

from collections.abc import Iterator

from pyomo_decomp.report.figures import Panel
from pyomo_decomp.report.tables import Table

# Tables are printed as they come, and panels are drawn at the end if a plot is asked for.
Experiment = Iterator[Table | Panel]
