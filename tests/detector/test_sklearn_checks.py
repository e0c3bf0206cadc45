import pytest
from sklearn.neighbors import KernelDensity
from sklearn.utils.estimator_checks import parametrize_with_checks

from torchcad import ConformalDetector

EXPECTED_FAILURES = {
    "check_fit1d": "a flat input is read as one number a sample, such as a sensor's readings",
    "check_complex_data": "complex input is refused with a TypeError, not a ValueError",
    "check_dtype_object": "the TypeError names the row and value, in place of numpy's wording",
}


@pytest.mark.filterwarnings("ignore::torchcad.ConformalWarning")  # the checks pass class labels
@parametrize_with_checks(
    [ConformalDetector(KernelDensity(), seed=0)], expected_failed_checks=lambda _: EXPECTED_FAILURES
)
def test_scikit_learns_conventions(estimator, check):
    check(estimator)
