"""A cell that goes further past its limit while the measured current should bring it back.

These NMC cells may pass 3.0 V by 100 mV, and 4.25 V by 20 mV. The deadband is 0.02 A.
"""

import pytest

from bmsd.core.safety.sign_check import SignCheck
from bmsd.core.types import CURRENT, Finding
from tests.core.safety.timeline import measurements_of, pack_of

PACK = pack_of()


@pytest.mark.parametrize(
    ("samples", "is_reversed"),
    [
        pytest.param([(2.95, 1), (2.851, 1)], False, id="within the margin"),
        pytest.param([(2.95, 1), (2.849, 1)], True, id="falling on a charge"),
        pytest.param([(3.5, 1), (2.901, 1)], False, id="the margin counts from the limit"),
        pytest.param([(2.95, 1), (2.8, 0.02)], False, id="at rest"),
        pytest.param([(2.95, 0), (2.7, 0), (2.601, 1)], False, id="what a standby load took is not counted"),
        pytest.param([(2.95, 0), (2.7, 0), (2.599, 1)], True, id="what follows is"),
        pytest.param([(2.95, 1), (2.9, 1), (2.88, 0), (2.829, 1)], True, id="short charges add up"),
        pytest.param([(2.95, 0), (3.2, 0), (2.86, 1)], False, id="a rebound does not raise the bound"),
        pytest.param([(4.26, -1), (4.279, -1)], False, id="high, within the margin"),
        pytest.param([(4.26, -1), (4.281, -1)], True, id="rising on a discharge"),
        pytest.param([(4.26, -1), (4.4, -0.02)], False, id="rising at rest"),
        pytest.param([(4.26, -1), (4.4, None)], False, id="with no current reading"),
    ],
)
def test_only_a_move_against_the_measured_current_counts(samples, is_reversed):
    check = SignCheck(PACK, measurements_of([samples[0][0]]))
    for cell_v, current_a in samples:
        findings = check.check(PACK, measurements_of([cell_v], current_a=current_a), is_closed=True)
    assert findings == is_reversed * [Finding("current_reversed", CURRENT, cell_v)]


@pytest.mark.parametrize(("cell_v", "current_a"), [(2.5, 1), (4.5, -1)])
@pytest.mark.parametrize("is_closed", [True, False])
def test_nothing_counts_while_the_contactor_is_open(cell_v, current_a, is_closed):
    check = SignCheck(PACK, measurements_of([None]))
    assert bool(check.check(PACK, measurements_of([cell_v], current_a=current_a), is_closed)) is is_closed
