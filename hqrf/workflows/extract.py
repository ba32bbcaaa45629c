"""The steps of a training that need no forest, on their own."""

from pathlib import Path

from hqrf.methods.registry import find_method
from hqrf.pipeline.prepare import prepare
from hqrf.pipeline.training import training_job


def extract(config: str | Path, *, jobs: int | None = None, scheduler: str | None = None) -> Path:
    """Cache the pyramid and the reusable features of each training scan. Returns their folder."""
    with training_job(config, jobs, scheduler) as (settings, cases):
        data = prepare(settings, cases).data
        find_method(settings.method).cache_features(data, settings.section)
    return data.cache.folder
