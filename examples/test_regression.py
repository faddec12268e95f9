"""A regression test to copy: put your own function in place of `answer`."""

import pytest

import pcs_oracle


def test_my_gradient():
    pytest.importorskip("torch")
    from torch_loss import answer

    pcs_oracle.assert_matches(answer, parameter="logits", metric="bmi")
