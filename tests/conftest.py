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
def float64():
    torch.set_default_dtype(torch.float64)
    yield
    torch.set_default_dtype(torch.float32)
