"""Tests on a real kernel. `make test-vcan` runs them all; elsewhere they skip what the machine lacks."""

import pytest

pytest.register_assert_rewrite("tests.vcan.rig")


def pytest_addoption(parser):
    parser.addoption("--fail-skipped", action="store_true", help="count a skipped real-kernel test as failed")


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport(item):
    report = yield
    if report.skipped and item.config.getoption("--fail-skipped", default=False):
        report.outcome, report.longrepr = "failed", f"no test may be skipped here: {report.longrepr}"
    return report
