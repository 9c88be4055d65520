"""A device that is not the CPU, for machines without a GPU.

Its tensors wrap CPU tensors, so jobs give real values. Like CUDA it refuses to mix with CPU tensors
or to become NumPy arrays. It counts launches and waits for the host, and it refuses what is barred
in deterministic mode or is slow on a GPU. Importing it changes torch, so use a process of its own.
"""

from collections import Counter
from contextlib import nullcontext

import torch
from torch.utils import _pytree as pytree
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils.backend_registration import _setup_privateuseone_for_python_backend

NAME = "standin"
_setup_privateuseone_for_python_backend(NAME)
DEVICE = torch.device(NAME, 0)

FREE = {"empty", "empty_like", "empty_strided", "new_empty", "_unsafe_view", "lift_fresh"}
# The host must see a result, if only to know its size.
WAITING = {"_local_scalar_dense", "item", "is_nonzero", "equal", "nonzero", "masked_select"}
WAITING |= {"bincount", "_unique2", "unique_dim", "unique_consecutive", "_linalg_check_errors"}
INDEXING = {"index", "index_put", "index_put_", "_index_put_impl_"}


class OnDevice(torch.Tensor):
    __torch_function__ = torch._C._disabled_torch_function_impl

    def __new__(cls, inner):
        layout = {"strides": inner.stride(), "storage_offset": inner.storage_offset()}
        self = cls._make_wrapper_subclass(
            cls, inner.shape, dtype=inner.dtype, device=DEVICE, **layout
        )
        self.inner = inner
        return self

    @classmethod
    def __torch_dispatch__(cls, func, types, args=(), kwargs=None):
        return run(func, args, kwargs or {})

    def tolist(self):
        return self.cpu().tolist()

    def __repr__(self):
        return f"OnDevice({self.inner})"


class Mode(TorchDispatchMode):
    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        return run(func, args, kwargs or {})


counts = Counter()


def run(func, args, kwargs):
    name = func.overloadpacket.__name__
    tensors = [x for x in pytree.tree_leaves((args, kwargs)) if isinstance(x, torch.Tensor)]
    here = any(isinstance(x, OnDevice) for x in tensors)
    asked = kwargs.get("device")
    stays = here if asked is None else torch.device(asked).type == NAME
    if not (here or stays):
        return func(*args, **kwargs)

    if func.has_kernel_for_dispatch_key(torch._C.DispatchKey.CompositeImplicitAutograd):
        with Mode():  # as autograd would have taken it apart, if it were not in inference mode
            return func.decompose(*args, **kwargs)

    check(func, name, args, kwargs, tensors if here else [])
    leaves_device = not stays or (name == "copy_" and not isinstance(args[0], OnDevice))
    masks = name in INDEXING and any(getattr(x, "dtype", None) == torch.bool for x in args[1])
    counts["launches"] += not (func.is_view or name in FREE)
    counts["waits"] += leaves_device or name in WAITING or masks

    plain_args, plain_kwargs = pytree.tree_map_only(OnDevice, lambda x: x.inner, (args, kwargs))
    result = func(*plain_args, **plain_kwargs | ({} if asked is None else {"device": "cpu"}))
    if leaves_device or result is None:
        return result
    written = [a for a in func._schema.arguments if a.alias_info and a.alias_info.is_write]
    if written:
        return kwargs.get(written[0].name, args[0])
    with torch.inference_mode(args[0].is_inference()) if func.is_view else nullcontext():
        return pytree.tree_map_only(torch.Tensor, OnDevice, result)


# `torch.tensor` goes round every mode, and straight to these two.
@torch.library.impl("aten::empty_strided", "privateuseone")
def empty_strided(size, stride, dtype=None, **_):
    return OnDevice(torch.empty_strided(size, stride, dtype=dtype))


@torch.library.impl("aten::_copy_from", "privateuseone")
def copy_from(source, target, non_blocking=False):
    target.inner.copy_(source)
    return target


def check(func, name, args, kwargs, tensors):
    """CUDA takes a CPU tensor as a single number, as an index, or to copy it."""
    if name in INDEXING:
        tensors = [args[0], *args[2:3]]
    if name != "copy_" and any(not isinstance(x, OnDevice) and x.ndim for x in tensors):
        raise RuntimeError(f"{func} mixes devices")
    barred = {
        "median": len(args) > 1,
        "kthvalue": True,
        "histc": True,
        "bincount": len(args) > 1 and args[1] is not None,
        "reflection_pad2d_backward": True,
        "upsample_bicubic2d_backward": True,
        "grid_sampler_2d_backward": True,
        "adaptive_max_pool2d_backward": True,
        "put_": True,
    }
    if barred.get(name):
        raise RuntimeError(f"{func} raises in CUDA's deterministic mode")
    if name.startswith("index_put") and (args[3:4] == (True,) or kwargs.get("accumulate")):
        counts["accumulating puts"] += 1
    if name in ("convolution", "conv2d") and args[0].dtype == torch.float64:
        counts["float64 convolutions"] += 1
