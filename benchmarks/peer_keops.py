"""The periodic HK force with KeOps, through its NumPy interface, on the CPU."""

import numpy as np
from pykeops.numpy import LazyTensor


def hk_forces(x: np.ndarray, c: float) -> np.ndarray:
    gap = LazyTensor(x[:, None, :]) - LazyTensor(x[None, :, :])
    gap = gap - 2 * (gap / 2).round()
    return (gap * (c * c - (gap**2).sum(-1)).step()).sum(1, backend="CPU") / len(x)
