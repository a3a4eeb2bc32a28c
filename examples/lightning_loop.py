"""Train with Lightning, on minibatches. Needs torch_bwvi[lightning]."""

import lightning
import pyro
import pyro.distributions as dist
import torch
from torch.utils.data import DataLoader, TensorDataset

import torch_bwvi as bw

ROWS = 2000


def model(x, y, rows):
    beta = pyro.sample("beta", dist.Normal(x.new_zeros(x.shape[-1]), 10.0).to_event(1))
    with pyro.plate("data", ROWS, subsample=rows):
        pyro.sample("y", dist.Bernoulli(logits=x @ beta), obs=y)


class Regression(lightning.LightningModule):
    def __init__(self, first_batch):
        super().__init__()
        self.loss_fn = bw.BuresWassersteinELBO()(model, bw.BuresWassersteinGuide(model))
        self.loss_fn(*first_batch)  # makes the parameters, before Lightning looks for them

    def training_step(self, batch):
        return self.loss_fn(*batch)

    def configure_optimizers(self):
        return bw.optim.BuresWasserstein(self.loss_fn)


if __name__ == "__main__":
    torch.manual_seed(0)
    truth, x = torch.tensor([1.0, -2.0, 0.5]), torch.randn(ROWS, 3)
    y = torch.bernoulli(torch.sigmoid(x @ truth))
    loader = DataLoader(TensorDataset(x, y, torch.arange(ROWS)), batch_size=500, shuffle=True)
    module = Regression(next(iter(loader)))
    trainer = lightning.Trainer(max_epochs=30, devices=1, logger=False, enable_checkpointing=False)
    trainer.fit(module, loader)
    print("truth ", truth, "\nmedian", module.loss_fn.guide.median()["beta"])
