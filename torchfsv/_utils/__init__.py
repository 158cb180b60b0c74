"""Small helpers that know nothing of the models. Importing the package does not import torch."""

from typing import TYPE_CHECKING

from torchfsv._utils._checks import (
    as_list,
    first_few,
    flag,
    one_of,
    positive_number,
    require_memory,
    whole_number,
)
from torchfsv._utils._errors import DataError, FormatError, TooLargeError
from torchfsv._utils._interrupt import deferred_interrupt
from torchfsv._utils._lazy import lazy_attributes
from torchfsv._utils._optional import import_optional
from torchfsv._utils._parallel import checked_jobs, run_tasks, worker_count
from torchfsv._utils._warnings import (
    WARNING_CATEGORIES,
    ConvergenceWarning,
    DataWarning,
    DegeneracyWarning,
    FallbackWarning,
    ForecastWarning,
    FSVWarning,
    IdentificationWarning,
    MisfitWarning,
    MixingWarning,
    Notice,
    collecting_warnings,
    ignoring_warnings,
    warn,
)

if TYPE_CHECKING:
    from torchfsv._utils._atomic_write import PathLike, replace_file, writable_path
    from torchfsv._utils._devices import cpu_tensor, usable_device
    from torchfsv._utils._malloc import raise_thresholds, reusing_memory
    from torchfsv._utils._monitor import Monitor
    from torchfsv._utils._random import random_stream, resolve_seed, stream_key
    from torchfsv._utils._run_file import RunFile, began_in_version_1, stored_model_name
    from torchfsv._utils._safetensors import (
        checksum,
        from_folder,
        into_folder,
        read_safetensors,
        read_version,
        write_safetensors,
    )
    from torchfsv._utils._tensorboard import (
        add_figures,
        engine_hyperparameters,
        final_log,
        model_hyperparameters,
    )

__all__ = [
    "WARNING_CATEGORIES",
    "ConvergenceWarning",
    "DataError",
    "DataWarning",
    "DegeneracyWarning",
    "FSVWarning",
    "FallbackWarning",
    "ForecastWarning",
    "FormatError",
    "IdentificationWarning",
    "MisfitWarning",
    "MixingWarning",
    "Monitor",
    "Notice",
    "PathLike",
    "RunFile",
    "TooLargeError",
    "add_figures",
    "as_list",
    "began_in_version_1",
    "checked_jobs",
    "checksum",
    "collecting_warnings",
    "cpu_tensor",
    "deferred_interrupt",
    "engine_hyperparameters",
    "final_log",
    "first_few",
    "flag",
    "from_folder",
    "ignoring_warnings",
    "import_optional",
    "into_folder",
    "lazy_attributes",
    "model_hyperparameters",
    "one_of",
    "positive_number",
    "raise_thresholds",
    "random_stream",
    "read_safetensors",
    "read_version",
    "replace_file",
    "require_memory",
    "resolve_seed",
    "reusing_memory",
    "run_tasks",
    "stored_model_name",
    "stream_key",
    "usable_device",
    "warn",
    "whole_number",
    "worker_count",
    "writable_path",
    "write_safetensors",
]

# These modules are slow to import, most of them because of torch, so they are loaded on first use.
__getattr__ = lazy_attributes(
    __name__,
    {
        "_atomic_write": ("PathLike", "replace_file", "writable_path"),
        "_devices": ("cpu_tensor", "usable_device"),
        "_malloc": ("raise_thresholds", "reusing_memory"),
        "_monitor": ("Monitor",),
        "_random": ("random_stream", "resolve_seed", "stream_key"),
        "_run_file": ("RunFile", "began_in_version_1", "stored_model_name"),
        "_safetensors": (
            "checksum",
            "from_folder",
            "into_folder",
            "read_safetensors",
            "read_version",
            "write_safetensors",
        ),
        "_tensorboard": (
            "add_figures",
            "engine_hyperparameters",
            "final_log",
            "model_hyperparameters",
        ),
    },
)
