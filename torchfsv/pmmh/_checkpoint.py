"""The checkpoint of a PMMH run. docs/file-format.md describes the file."""

from torchfsv._utils import FormatError, RunFile
from torchfsv.inference import Problem, problem_checksum
from torchfsv.pmmh._chains import ChainState
from torchfsv.pmmh._record import Record
from torchfsv.pmmh._settings import PMMH

KIND = "PMMH checkpoint"
FORMAT_VERSION = 1

_IDENTIFYING_SETTINGS = ("draws", "warmup", "particles", "filters", "chains", "thin")

# The file's keys, in their order, and the attribute that each holds.
_STATE_KEYS = {
    "x": "point",
    "centre": "centre",
    "root": "scale_tril",
    "step": "step_size",
    "particles": "particles",
    "variance": "likelihood_variance",
    "accepted": "accepted",
    "history": "warmup_points",
    "density": "log_posterior",
    "state": "trajectory",
}
_RECORD_KEYS = {"points": "points", "tails": "ends", "states": "trajectories"}


def open_checkpoint(problem: Problem, settings: PMMH, seed: int | None) -> RunFile | None:
    """Return the run's file, if the settings name one. Raise if it belongs to another run."""
    if settings.checkpoint is None:
        return None
    identity = {name: getattr(settings, name) for name in _IDENTIFYING_SETTINGS}
    identity["data or model"] = problem_checksum(problem, settings.checkpoint)
    return RunFile(settings.checkpoint, KIND, FORMAT_VERSION, identity, seed)


def save_checkpoint(file: RunFile, iterations: int, state: ChainState, record: Record) -> None:
    """Write the run as it stands after that many iterations."""
    tensors = {key: getattr(state, name) for key, name in _STATE_KEYS.items()}
    tensors |= {key: getattr(record, name) for key, name in _RECORD_KEYS.items()}
    file.write({"iterations": iterations}, tensors)


def restore_checkpoint(file: RunFile, state: ChainState, record: Record) -> int:
    """Load any saved run into `state` and `record`, and return how many iterations it has done."""
    saved = file.take()
    if saved is None:
        return 0
    header, tensors = saved
    try:
        iterations: int = header["iterations"]
        for key, name in _RECORD_KEYS.items():
            setattr(record, name, tensors[key])
        for key, name in _STATE_KEYS.items():
            setattr(state, name, tensors[key])
    except KeyError as error:
        raise FormatError(f"the checkpoint {file.path} lacks {error}") from None
    return iterations
