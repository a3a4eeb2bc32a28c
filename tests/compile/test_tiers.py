import pytest
import torch
from torch_bwvi._targets.replay import Replay, Replays

from ..support import close

DATA = torch.arange(3.0, device="cpu")


def in_place(x):
    total = torch.zeros_like(x)
    total += x
    total[:, 0] *= 2
    return [total, total.sum()]


def with_gradient(x):
    value = torch.func.grad_and_value(lambda v: torch.stack([v, DATA.to(v)]).logsumexp(0).prod())
    return torch.func.vmap(value)(x)


def with_shortcuts(x):
    def density(v):
        picked = v[torch.tensor([0, -1, 2, 2] * 200)].view(-1, 2)
        return ((picked**1 * 1 - 2).square().sum(-1) / 800).sin().sum() + (1 / v.exp()).sum()

    return torch.func.vmap(torch.func.grad_and_value(density))(x)


def writes_after_a_copy(x):
    y = x + 0
    copy = y * 1
    y += 1
    return [copy, y, torch.div(x, 1, rounding_mode="floor"), x.add(2, alpha=3), 1**x]


@pytest.mark.parametrize(
    "function", [in_place, with_gradient, with_shortcuts, writes_after_a_copy, lambda x: x.sort(-1)]
)
def test_a_replay_gives_what_the_function_does(function):
    replay, inputs = Replay(function, torch.randn(4, 3)), torch.randn(2, 4, 3)
    for found, x in zip([replay(x) for x in inputs], inputs, strict=True):
        for part, expected in zip(found, function(x), strict=True):
            close(part, expected, 1e-6, rtol=1e-5)


@pytest.mark.parametrize(
    ("function", "is_replayed"),
    [
        (lambda x: [x.exp()], True),
        (lambda x: [x * x.sum().item()], False),
        (lambda x: [x + torch.tensor(x.cpu().numpy() ** 2)], False),
    ],
)
def test_what_a_recording_would_miss_is_not_replayed(function, is_replayed):
    replays, calls = Replays(), []
    for x in torch.randn(20, 2, 3):
        close(replays(lambda x: calls.append(x) or function(x), x, 0)[0], function(x)[0])
    assert (len(calls) < 10) == is_replayed
