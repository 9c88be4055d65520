"""Float32 products that keep all their bits, whatever torch's settings.

The switches for TF32 belong to the whole process, so it is avoided by way of float64.
"""

import torch
from torch import Tensor


def product(a: Tensor, b: Tensor) -> Tensor:
    """a @ b, in the wider of their types."""
    kind = torch.promote_types(a.dtype, b.dtype)
    wide = torch.float64 if kind == torch.float32 and may_round(a.device.type, "matmul") else kind
    return (a.to(wide) @ b.to(wide)).to(kind)


def may_round(device_type: str, operation: str) -> bool:
    """Whether a float32 "conv" or "matmul" may drop bits. Only cuDNN's do so unasked."""
    if device_type == "cuda" and operation == "conv":
        return True
    library = {"cpu": torch.backends.mkldnn, "cuda": torch.backends.cuda}.get(device_type)
    precision = getattr(getattr(library, operation, None), "fp32_precision", None)
    if precision is None:  # older versions have one switch, for products alone
        return operation == "matmul" and torch.get_float32_matmul_precision() != "highest"
    return precision in ("tf32", "bf16")
