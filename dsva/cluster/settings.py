"""The `cluster` section of the settings."""

from typing import Annotated

from pydantic import Field

from dsva.schema import Count, Positive, Section, Whole


class ClusterSettings(Section):
    workers: Count | None = None
    """Worker processes, one compute thread each. Default: one per core, or none for a survey
    that fits in one chunk."""
    chunk_megabytes: Positive | None = None
    """Traces in one task. Default: one task per worker, from 32 to 256 MB."""
    dashboard_port: Annotated[Whole, Field(ge=0, le=65535)] = 0
    """Port of Dask's dashboard on 127.0.0.1; 0 takes a free one."""
