"""Run Triton's real launcher on CPU tensors, over a stub of the CUDA driver that starts no kernel."""

import atexit
import ctypes
import os
import shutil
import subprocess
import tempfile
from pathlib import Path

import torch


def install() -> ctypes.CDLL:
    """From now on, CPU tensors take the GPU's whole path, and their results are garbage. Returns the stub."""
    torch.ones(1, requires_grad=True).backward()  # autograd looks for devices once, and must find no driver
    folder = tempfile.mkdtemp()
    atexit.register(shutil.rmtree, folder)
    library, source = Path(folder, "libcuda.so.1"), Path(__file__).with_suffix(".c")
    subprocess.run(["cc", "-shared", "-fPIC", "-Wl,-soname,libcuda.so.1", "-o", library, source], check=True)
    library.with_name("libcuda.so").symlink_to(library)
    stub, os.environ["TRITON_LIBCUDA_PATH"] = ctypes.CDLL(str(library)), folder

    from triton.backends.nvidia.driver import CudaDriver
    from triton.runtime import driver

    from torch_perceptual.kernels import choice, probing

    stubbed = CudaDriver()
    stubbed.get_current_device, stubbed.get_device_capability = int, lambda _: (8, 0)
    stubbed.get_current_stream = {
        0: 7,
        -1: 7,
    }.get  # a C function like torch's own; a CPU tensor's device is -1
    driver.set_active(stubbed)
    choice._NATIVE["cpu"] = "triton"
    probing._error_of = lambda _: None
    return stub
