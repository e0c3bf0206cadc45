"""The example prints what it claims."""

from ..helpers import needs_river, run_python
from ..test_programs import figures


@needs_river
def test_the_example():
    output = run_python("examples/nothing_selected.py")
    assert output.startswith("0 of 1,000 rows selected") and "(contamination)" in output
    (selected,), (anomalies,) = figures(output, "Selected"), figures(output, "Anomalies")
    assert anomalies > 40 and anomalies > 0.8 * selected
