"""The example prints what it claims."""

from ..helpers import needs_river, run_python
from ..test_programs import figures


@needs_river
def test_the_example():
    output = run_python("examples/nothing_selected.py")
    before, after = figures(output, "Power")
    assert "(contamination)" in output and before < 0.1 and after > 0.8
    assert figures(output, "False share")[1] < 0.2
