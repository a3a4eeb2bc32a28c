"""Fit data that are split among processes:

torchrun --nproc-per-node 2 --master-addr 127.0.0.1 examples/sharded.py
"""

import pyro
import pyro.distributions as dist
import torch
import torch.distributed as distributed

import torch_bwvi as bw

ROWS = 20_000


def model(x, y, rows):
    beta = pyro.sample("beta", dist.Normal(x.new_zeros(x.shape[-1]), 10.0).to_event(1))
    with pyro.plate("data", ROWS, subsample=rows):  # scales this shard up to all the rows
        pyro.sample("y", dist.Bernoulli(logits=x @ beta), obs=y)


distributed.init_process_group("gloo")
rank = distributed.get_rank()
rows = torch.arange(ROWS).tensor_split(distributed.get_world_size())[rank]
torch.manual_seed(rank)  # stands in for reading this rank's file
x = torch.randn(len(rows), 3)
y = torch.bernoulli(torch.sigmoid(x @ torch.tensor([1.0, -2.0, 0.5])))

guide = bw.BuresWassersteinGuide(model)
result = guide.fit(x, y, rows, process_group=distributed.group.WORLD, progress=rank == 0)
if rank == 0:
    print(result, result.summary(), sep="\n\n")
distributed.destroy_process_group()
