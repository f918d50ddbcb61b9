"""The shipped source under NVRTC, for every architecture."""

import importlib.util

import kernel_report
import pytest
from support import need

from gpukmc._engines.cuda.source import source


@pytest.fixture(autouse=True)
def nvrtc():
    need(importlib.util.find_spec("cuda"), "NVRTC")


@pytest.mark.parametrize("architecture", kernel_report.ARCHITECTURES)
def test_the_kernels_fit_their_budget(architecture):
    planes, lists = (kernel_report.report(architecture, flag) for flag in (True, False))
    for found in (planes, lists):
        assert found.registers <= 64 and found.spill_bytes == 0
    assert planes.fp64 == 0
    for step in ("MUFU.RCP", "POPC", "FFMA"):  # the loop that was counted is the whole event
        assert any(step in line for line in planes.event_loop)
    if architecture == 80:
        assert planes.common_path <= len(planes.event_loop) <= 220


def test_the_report_sees_fp64():
    text = source(True).replace(
        "series = __fmaf_rn(series, f, LOG_COEFFICIENTS_2)", "series *= 0.1"
    )
    assert kernel_report.report_on(text, 80, uses_planes=True).fp64 > 0
