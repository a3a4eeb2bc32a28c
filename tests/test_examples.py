"""The examples that are no tutorials. The manual's build runs those, and `docs/test_tutorials.py`
reads what they printed."""

import os
import re
import runpy
import subprocess
import sys
from pathlib import Path

import pytest
import torch

ROOT = Path(__file__).parent.parent
TUTORIALS = re.search(r"TUTORIALS = \[(.*?)]", (ROOT / "docs" / "conf.py").read_text(), re.S)[1]


def numbers(pattern, text):
    return [float(x) for x in re.findall(pattern.replace("#", r"(-?\d+\.\d+)"), text)]


@pytest.mark.parametrize("name", re.findall(r'"(\w+)"', TUTORIALS))
@pytest.mark.filterwarnings("ignore")
def test_tutorials_run_on_a_gpu(name, gpu_only, monkeypatch):
    monkeypatch.syspath_prepend(ROOT / "examples")
    monkeypatch.setattr(sys, "argv", [name])
    runpy.run_path(str(ROOT / "examples" / f"{name}.py"), run_name="__main__")


def test_lightning_example(tmp_path, monkeypatch, capsys, cpu_only):
    monkeypatch.chdir(tmp_path)
    runpy.run_path(str(ROOT / "examples" / "lightning_loop.py"), run_name="__main__")
    assert numbers("#", capsys.readouterr().out)[-3:] == pytest.approx([1, -2, 0.5], abs=0.3)


def test_torchrun_example(tmp_path, cpu_only):
    loopback = "lo0" if sys.platform == "darwin" else "lo"
    environment = {**os.environ, "OMP_NUM_THREADS": "1", "GLOO_SOCKET_IFNAME": loopback}
    environment["PYTHONPATH"] = str(ROOT)
    launcher = ["-m", "torch.distributed.run", "--nproc-per-node=2", "--master-addr=127.0.0.1"]
    command = [sys.executable, *launcher, ROOT / "examples" / "sharded.py"]
    output = subprocess.check_output(command, cwd=tmp_path, env=environment, text=True, timeout=300)
    assert numbers(r"beta\[\d\] +#", output) == pytest.approx([1, -2, 0.5], abs=0.1)


def test_paper_examples(tmp_path, monkeypatch, capsys, float64):
    """The whole script for a step, and then the two experiments that make a claim."""
    monkeypatch.syspath_prepend(folder := ROOT / "examples" / "paper")
    monkeypatch.setattr(sys, "argv", ["run.py", "--steps=1", f"--out={tmp_path}"])
    paper = runpy.run_path(str(folder / "run.py"), run_name="__main__")
    assert len(list(tmp_path.iterdir())) == 4 and "The pictures are in" in capsys.readouterr().out
    for name, steps in {"against_laplace": 150, "weights": 60}.items():
        torch.manual_seed(0)
        paper[name](steps)
    output = capsys.readouterr().out
    ours, laplace = numbers("KL # after", output), numbers("Laplace #", output)
    assert len(ours) == 3 and all(a < b for a, b in zip(ours, laplace, strict=True))
    fixed, learned = numbers("weights: KL #", output)
    assert learned < 0.02 < 0.3 < fixed
