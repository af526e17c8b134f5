"""Let each analysis of a graph run once, although the planner and the steps all ask for it."""

from collections.abc import Callable
from functools import wraps
from typing import Any, TypeVar, cast

from pmx_samplers.errors import UnsupportedModelError
from pmx_samplers.graph.model import ModelGraph

Analysis = TypeVar("Analysis", bound=Callable[..., Any])


def remembered(analysis: Analysis) -> Analysis:
    """Let a graph keep the result of ``analysis(graph, *variables)``, or its refusal."""

    @wraps(analysis)
    def recall(graph: ModelGraph, *arguments: Any) -> Any:
        key = analysis, *(tuple(x) if isinstance(x, list) else x for x in arguments)
        if key not in graph.findings:
            try:
                graph.findings[key] = analysis(graph, *arguments)
            except UnsupportedModelError as refusal:
                graph.findings[key] = refusal
        if isinstance(graph.findings[key], UnsupportedModelError):
            raise graph.findings[key]
        return graph.findings[key]

    return cast(Analysis, recall)
