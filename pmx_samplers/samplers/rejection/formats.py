"""What a rejection step had learned, as earlier releases saved it, in today's format."""

from typing import Any

import numpy as np

from pmx_samplers.samplers.rejection.kernels.bin_method import Nodes
from pmx_samplers.samplers.rejection.kernels.ratio_of_uniforms import Envelope


def upgraded(learned: Any) -> list[dict[str, Any]]:
    """The state of each part. In format 1, a box had no list of parts around it."""
    parts = learned if isinstance(learned, list) else [learned]
    return [x if isinstance(x, dict) and "trouble" in x else _from_format_1(x) for x in parts]


def _from_format_1(part: Any) -> dict[str, Any]:
    if isinstance(part, Envelope):
        part = {"envelope": part}
    if "envelope" in part:
        envelope = part["envelope"].boxes
    elif "bins" in part:
        envelope = part["bins"]
    else:
        states = np.sort(part["history"])[:, 5::11]
        envelope = Nodes(part["grid"], states, states[:, 1::3])
    return {"envelope": envelope, "sweeps": max(part.get("sweeps", 0), 1), "trouble": 0.0}
