"""Random programs with in-place operations, views, masks, indexing and sorting."""

import random

import torch
from torch.fft import irfft, rfft

ROWS, COLUMNS = 4, 6


def _fresh_constant(x, y, data, rng):
    scales = torch.tensor([1.0, 2.0, 3.0, 4.0, 5.0, 6.0], dtype=x.dtype, device=x.device)
    before = x * scales
    scales[rng.randrange(COLUMNS)] = 0.5
    scales *= 0.8
    return before + y * scales


def _fill_blank(x, y, data, rng):
    blank = rng.choice([torch.zeros_like, torch.ones_like, lambda x: x.new_full(x.shape, 0.3)])(x)
    blank[:, ::2] = y[:, 1::2]
    blank[rng.randrange(ROWS)] += x[0]
    return blank


def _write_through_view(x, y, data, rng):
    z = x * 1
    kept, view = z + 0, z.T[1:4]
    view.mul_(y.T[:3]).clamp_(-2, 2)
    return z - kept


def _assign_by_mask(x, y, data, rng):
    z = x.clone()
    z[y > 0] = 0.25
    return z.masked_fill_(data > 0.5, -1.0)


def _accumulate(x, y, data, rng):
    index = torch.tensor([rng.randrange(ROWS) for _ in range(ROWS)], device=x.device)
    return x.clone().index_put_((index,), y, accumulate=True).index_add(0, index, data)


def _reshape_in_place(x, y, data, rng):
    z = (x + y).contiguous().unsqueeze_(0).transpose_(0, 1).squeeze_(1)
    return z.sub_(data)


def _changed_copy_of_data(x, y, data, rng):
    own = data.clone()
    first = own.sum(0)
    own += x
    return own * first / 4


def _gradient(x, y, data, rng):
    def density(row):
        rest = torch.nn.functional.logsigmoid(row[1:] * data[0, 1:]).sum()
        return rest + row[0].sin() * row.logsumexp(0)

    return torch.vmap(torch.func.grad(density))(x)


def _columns(x, rng):
    return torch.tensor([rng.randrange(-COLUMNS, COLUMNS) for _ in range(COLUMNS)], device=x.device)


OPERATIONS = [
    _fresh_constant,
    _fill_blank,
    _write_through_view,
    _assign_by_mask,
    _accumulate,
    _reshape_in_place,
    _changed_copy_of_data,
    _gradient,
    lambda x, y, data, rng: x,
    lambda x, y, data, rng: data,
    lambda x, y, data, rng: (x * y).tanh() + (x * y).cos() / 1,
    lambda x, y, data, rng: 1 - x / 2 + torch.add(y, 2, alpha=3) * torch.ones_like(x) - 6,
    lambda x, y, data, rng: x.where(y < 0.1, data) ** 1,
    lambda x, y, data, rng: x.sort(rng.randrange(2), descending=rng.random() < 0.5).values,
    lambda x, y, data, rng: x.gather(1, y.argsort(stable=True, dim=1)),
    lambda x, y, data, rng: x[:, _columns(x, rng)],
    lambda x, y, data, rng: x[y.argmax(0)[:ROWS]],
    lambda x, y, data, rng: x + y[:, data[0] > 0].sum(1, keepdim=True),
    lambda x, y, data, rng: x.T.contiguous().T.flip(rng.randrange(2)),
    lambda x, y, data, rng: x.reshape(COLUMNS, ROWS).T,
    lambda x, y, data, rng: x[1:2].expand(ROWS, -1),
    lambda x, y, data, rng: torch.cat([*x.split([2, 4], 1)[::-1], y[:, :0]], 1),
    lambda x, y, data, rng: torch.nn.functional.pad(x, (2, -2, -1, 1), value=0.5),
    lambda x, y, data, rng: x.cumsum(1) / 3 + y.softmax(0),
    lambda x, y, data, rng: (x @ data.T @ y).tanh(),
    lambda x, y, data, rng: x[:, :, None].expand(-1, -1, 3).sum(-1) / 3,
    lambda x, y, data, rng: irfft(rfft(x.contiguous()) * rfft(y.contiguous()).conj()).tanh(),
    lambda x, y, data, rng: torch.linalg.cholesky(x @ x.T + data[:, :ROWS].diag().exp().diag()) @ y,
]


def program(seed, data, length=12):
    """A pure function of two tensors ``[ROWS, COLUMNS]``, which also reads ``data``."""

    def function(first, second):
        rng, values = random.Random(seed), [first, second]
        for _ in range(length):
            x, y = rng.choice(values[-3:]), rng.choice(values)
            values.append(rng.choice(OPERATIONS)(x, y, data, rng))
        return values[-1], values[-2], rng.choice(values)

    return function
