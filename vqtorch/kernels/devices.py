"""The devices that the kernels run on."""

import torch

from vqtorch.errors import Error


def checked(device: torch.device | str) -> torch.device:
    kind, _, index = str(device).partition(":")
    if kind not in ("cpu", "cuda") or not (str(device) == kind or index.isdecimal()):
        raise Error(f"the device must be cpu, cuda or cuda:N, not {str(device)!r}")
    if kind == "cuda" and int(index or 0) >= torch.cuda.device_count():
        raise Error(f"there is no device {device} here")
    return torch.device(device)
