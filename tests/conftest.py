import pytest
import torch


@pytest.fixture(autouse=True, params=["cpu", "cuda"] if torch.cuda.is_available() else None)
def device(request):
    """Every test runs on CUDA too, where there is one."""
    if getattr(request, "param", "cpu") == "cpu":
        yield torch.device("cpu")
    else:
        with torch.device("cuda") as device:
            yield device


@pytest.fixture
def cpu_only(device):
    """For what rests on a CPU's prices, on its random numbers, or on NumPy."""
    if device.type != "cpu":
        pytest.skip("for a CPU")


@pytest.fixture
def gpu_only(device):
    if device.type == "cpu":
        pytest.skip("for a GPU")


@pytest.fixture
def replayed(device):
    """The name of the tier that repeats a recording."""
    return "a replay" if device.type == "cpu" else "CUDA graphs"


@pytest.fixture
def fused(device):
    """And of the tier that compiles it."""
    return "CUDA graphs of " * (device.type != "cpu") + "code compiled by Inductor"


@pytest.fixture
def deterministic(monkeypatch):
    monkeypatch.setenv("CUBLAS_WORKSPACE_CONFIG", ":4096:8")
    torch.use_deterministic_algorithms(True)
    yield
    torch.use_deterministic_algorithms(False)


@pytest.fixture
def float64():
    torch.set_default_dtype(torch.float64)
    yield
    torch.set_default_dtype(torch.float32)
