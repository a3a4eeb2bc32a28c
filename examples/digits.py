"""
A Bayesian network of 10,000 weights
====================================

Every weight of a network meets every other, so there is no sparsity to find. But the data narrow
only some directions, and a precision of diagonal plus low rank can hold those.

The data are the 8 by 8 handwritten digits of Alpaydin and Kaynak, as scikit-learn ships them.
"""

import matplotlib.pyplot as plt
import pyro
import pyro.distributions as dist
import torch
from sklearn.datasets import load_digits

import torch_bwvi as bw

pyro.set_rng_seed(0)
images, labels = (torch.as_tensor(x) for x in load_digits(return_X_y=True))
images = images.float() / 8 - 0.6
train, test = torch.randperm(len(labels)).split(1400)
SHAPES = {"w1": [64, 140], "b1": [140], "w2": [140, 10], "b2": [10]}


def network(x, w1, b1, w2, b2):
    return torch.tanh(x @ w1 / 4 + b1) @ w2 / 3 + b2


def model(x, y):
    weights = {
        name: pyro.sample(name, dist.Normal(0.0, 1.0).expand(shape).to_event(len(shape)))
        for name, shape in SHAPES.items()
    }
    with pyro.plate("images", len(x)):
        pyro.sample("digit", dist.Categorical(logits=network(x, **weights)), obs=y)


# %%
# The default would take this form too, and warn that it is an approximation. The fit takes about
# a minute, and ``max_seconds=`` would stop it sooner.

guide = bw.BuresWassersteinGuide(model, covariance="low_rank")
result = guide.fit(images[train], labels[train], progress=False)
print(result)

# %%
# Average the predictions over draws of the weights. The images of which the network is least sure
# are the ones that are hard to read.

with torch.no_grad():
    draws = torch.stack([network(images[test], **guide()).softmax(-1) for _ in range(200)])
probs = draws.mean(0)
sureness, guess = probs.max(-1)
print(f"held-out accuracy {(guess == labels[test]).float().mean():.3f}")
print(f"held-out log likelihood {probs[range(len(test)), labels[test]].log().mean():.3f}")

_, axes = plt.subplots(2, 8, figsize=(7, 2.5), layout="constrained")
order = sureness.argsort(descending=True)
for ax, index in zip(axes.flat, [*order[:8], *order[-8:]], strict=True):
    ax.imshow(images[test][index].view(8, 8).cpu(), cmap="Greys")
    ax.set_title(f"{guess[index]}: {sureness[index]:.0%}", fontsize="medium")
    ax.axis("off")
