"""A pytest plugin that fails a skipped test, so that no toolchain goes missing unnoticed."""

import pytest

# The files of real solvers are not in the repository, so CI cannot install them.
EXCUSE = "PODSTEP_TEST_DATA"


def fail_if_skipped(report):
    if report.skipped and not hasattr(report, "wasxfail") and EXCUSE not in str(report.longrepr):
        report.outcome = "failed"
        report.longrepr = f"Nothing may be skipped in CI. {report.longrepr[-1]}"
    return report


@pytest.hookimpl(wrapper=True, tryfirst=True)
def pytest_runtest_makereport():
    return fail_if_skipped((yield))


@pytest.hookimpl(wrapper=True, tryfirst=True)
def pytest_make_collect_report():
    return fail_if_skipped((yield))
