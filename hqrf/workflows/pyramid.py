"""The first step of a training, on its own."""

from pathlib import Path

from hqrf.methods.registry import find_method
from hqrf.pipeline.training.fitting import training_job
from hqrf.pipeline.training.prepare import preparing


def pyramid(config: str | Path, *, jobs: int | None = None, scheduler: str | None = None) -> Path:
    """Cache the pyramid of each training scan. Returns the cache's folder."""
    with (
        training_job(config, jobs, scheduler) as (settings, cases),
        preparing(settings, cases) as prepared,
    ):
        if cache := find_method(settings.method).cache_pyramids:
            cache(prepared.data, settings.section)
    return prepared.data.cache.folder
