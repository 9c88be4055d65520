"""The devices that the kernels run on, and which of them suits a job."""

import torch

from vqtorch.errors import Error

KINDS = ("cpu", "cuda")

# Each is thousands of small steps that wait for one another, and so is quicker on the CPU.
CPU_JOBS = ("sofm", "eapc", "video", "palette", "motion", "train eapc", "train video")


def checked(device: torch.device | str) -> torch.device:
    kind, _, index = str(device).partition(":")
    if kind not in KINDS or not (str(device) == kind or index.isdecimal()):
        raise Error(f"the device must be cpu, cuda or cuda:N, not {str(device)!r}")
    if kind == "cuda" and int(index or 0) >= torch.cuda.device_count():
        raise Error(f"there is no device {device} here")
    return torch.device(device)


def best() -> torch.device:
    return torch.device("cuda" if torch.cuda.is_available() else "cpu")


def for_job(job: str) -> torch.device:
    """`job` is a codec's name, or a command's."""
    return torch.device("cpu") if job in CPU_JOBS else best()
