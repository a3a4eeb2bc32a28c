"""A plain PyTorch training loop, with a learning-rate scheduler."""

import torch
from quickstart import FLOW, YEAR, model

import torch_bwvi as bw

torch.manual_seed(0)
guide = bw.BuresWassersteinGuide(model)
loss_fn = bw.BuresWassersteinELBO()(model, guide)
loss_fn(YEAR, FLOW)  # the first call makes the guide's parameters
optimizer = bw.optim.BuresWasserstein(guide)
scheduler = torch.optim.lr_scheduler.StepLR(optimizer, step_size=80, gamma=0.5)  # optional

for step in range(101):
    optimizer.zero_grad()
    loss = loss_fn(YEAR, FLOW)
    loss.backward()
    optimizer.step()
    scheduler.step()
    if step % 20 == 0:
        print(f"step {step:3}   loss {loss.item():,.2f}")
print(f"jump {guide.median()['jump']:.1f}")
