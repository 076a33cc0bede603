"""A node with two GPUs as NVML shows it. Tests copy this file to `pynvml.py`."""

from types import SimpleNamespace


class NVMLError(Exception):
    pass


class NVMLError_LibraryNotFound(NVMLError):
    pass


NVMLError_DriverNotLoaded = NVMLError_Unknown = NVMLError_NotSupported = NVMLError_LibraryNotFound
UUIDS = ["GPU-aa", "GPU-bb"]


def nvmlInit():
    pass


def nvmlShutdown():
    pass


def nvmlDeviceGetCount():
    return len(UUIDS)


def nvmlDeviceGetHandleByIndex(index):
    return nvmlDeviceGetHandleByUUID(dict(enumerate(UUIDS)).get(index))


def nvmlDeviceGetHandleByUUID(uuid):
    if uuid not in UUIDS:
        raise NVMLError("Not Found")
    return uuid


def nvmlDeviceGetName(handle):
    return "mock"


def nvmlDeviceGetMemoryInfo(handle):
    return SimpleNamespace(total=2**30, used=0)


def nvmlDeviceGetUtilizationRates(handle):
    return SimpleNamespace(gpu=0)
