"""What the tutorials printed when the manual was built, so that each has to run only once."""

from pathlib import Path

import pytest

from tests.test_examples import numbers

FOLDER = Path(__file__).parent / "tutorials"


def printed(name):
    blocks = (FOLDER / f"{name}.rst").read_text("utf-8").split("sphx-glr-script-out")[1:]
    return "\n".join(block.split("\n.. GENERATED")[0] for block in blocks)


@pytest.mark.parametrize("name", ["quickstart", "svi_swap"])
def test_the_niles_jump(name):
    """Least squares puts it at -283.6; the priors pull it in a little."""
    assert numbers("jump +(?!.*sd)#", printed(name))[-1] == pytest.approx(-283, abs=3)


def test_the_torch_loop_covers_its_data():
    assert numbers("interval: #", printed("torch_loop")) == pytest.approx([0.9], abs=0.06)


def test_the_volatility_has_its_error_bar():
    """With the states integrated out by Laplace's method, the shock is 0.128 +- 0.018."""
    output = printed("volatility")
    assert numbers(r"shock +# \+-", output) == pytest.approx([0.128], abs=0.009)
    assert numbers(r"shock .*\+- #", output) == pytest.approx([0.018], rel=0.2)


def test_the_two_doses_have_the_shares_of_their_priors():
    output = printed("oral_dose")
    (exact,) = numbers("# by the prior", output)
    assert numbers("# by the search", output) == pytest.approx([exact], abs=0.03)
    assert numbers("modes hold #%", output) == pytest.approx([100 * exact], abs=6)


def test_a_mixture_has_both_modes():
    exact, single, mixture = numbers("(?:grid|Guide) +#", printed("bimodal"))
    assert abs(mixture - exact) < 0.04 and abs(single - exact) > 0.3
    assert next((FOLDER / "images").glob("sphx_glr_bimodal_*.png")).stat().st_size > 10_000
