"""Fill the cache ahead of training."""

from pathlib import Path

from hqrf.methods.registry import find_method
from hqrf.study.cases import shard_slice
from hqrf.training.fitting import training_job
from hqrf.training.prepare import preparing


def pyramid(config: str | Path, *, jobs: int | None = None, scheduler: str | None = None) -> Path:
    """Cache the pyramid of each training scan. Returns the cache's folder."""
    with (
        training_job(config, jobs, scheduler) as (settings, cases),
        preparing(settings, cases) as prepared,
    ):
        if cache := find_method(settings.method).cache_pyramids:
            cache(prepared.data, settings.section)
    return prepared.data.cache.folder


def extract(
    config: str | Path,
    *,
    shard: str | None = None,
    jobs: int | None = None,
    scheduler: str | None = None,
) -> Path:
    """Cache the pyramid and the reusable features of each training scan. Returns their folder.

    `shard`, as in ``"2/8"``, takes the features of every eighth scan from the second on.
    """
    part = shard_slice(shard)
    with (
        training_job(config, jobs, scheduler) as (settings, cases),
        preparing(settings, cases) as prepared,
    ):
        if cache := find_method(settings.method).cache_features:
            cache(prepared.data, settings.section, part)
    return prepared.data.cache.folder
