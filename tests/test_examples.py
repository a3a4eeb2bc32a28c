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


def run(script, *args, monkeypatch):
    monkeypatch.syspath_prepend((path := ROOT / "examples" / script).parent)
    monkeypatch.setattr(sys, "argv", [script, *args])
    try:
        runpy.run_path(str(path), run_name="__main__")
    finally:
        torch.set_default_dtype(torch.float32)


def numbers(pattern, text):
    return [float(x) for x in re.findall(pattern.replace("#", r"(-?\d+\.\d+)"), text)]


def test_lightning_example(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    run("lightning_loop.py", monkeypatch=monkeypatch)
    assert numbers("#", capsys.readouterr().out)[-3:] == pytest.approx([1, -2, 0.5], abs=0.3)


def test_torchrun_example(tmp_path):
    loopback = "lo0" if sys.platform == "darwin" else "lo"
    environment = {**os.environ, "OMP_NUM_THREADS": "1", "GLOO_SOCKET_IFNAME": loopback}
    environment["PYTHONPATH"] = str(ROOT)
    launcher = ["-m", "torch.distributed.run", "--nproc-per-node=2", "--master-addr=127.0.0.1"]
    command = [sys.executable, *launcher, ROOT / "examples" / "sharded.py"]
    output = subprocess.check_output(command, cwd=tmp_path, env=environment, text=True, timeout=300)
    assert numbers(r"beta\[\d\] +#", output) == pytest.approx([1, -2, 0.5], abs=0.1)


def test_paper_examples(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    run("paper/run.py", "--steps=60", monkeypatch=monkeypatch)
    output = capsys.readouterr().out
    ours, laplace = numbers("KL # after", output), numbers("Laplace #", output)
    assert len(ours) == 3 and all(a < b for a, b in zip(ours, laplace, strict=True))
    fixed, learned = numbers("weights: KL #", output)
    assert learned < 0.02 < 0.3 < fixed and len(list((tmp_path / "figures").iterdir())) == 4
