"""Zarr's reads of a part of a shard are repeated after a temporary fault."""

import errno

import numpy as np
import pytest
import zarr
from zarr.storage import LocalStore, WrapperStore

from dsva import storage
from dsva.errors import InputError
from dsva.formats.zarr_access import retrying_store


@pytest.fixture
def read_with_faults(tmp_path, monkeypatch):
    """Return a function that reads two chunks of a shard, and meets the given errors on the way."""
    array = zarr.create_array(
        tmp_path, name="a", shape=(8,), chunks=(2,), shards=(8,), dtype="int32"
    )
    array[:] = np.arange(8)
    monkeypatch.setattr(storage, "RETRY_PAUSES", (0, 0))
    get = LocalStore.get

    def read(errors):
        async def failing_get(self, key, prototype=None, byte_range=None):
            is_chunk = hasattr(byte_range, "start")  # The shard's index is read from its end.
            if is_chunk and errors:
                raise errors.pop()
            return await get(self, key, prototype, byte_range)

        monkeypatch.setattr(LocalStore, "get", failing_get)
        return zarr.open_array(retrying_store(tmp_path), path="a", mode="r")[2:6]

    return read


def test_temporary_fault_within_a_shard_is_survived(read_with_faults):
    errors = [OSError(errno.EIO, "Input/output error")] * 2
    assert read_with_faults(errors).tolist() == [2, 3, 4, 5]
    assert not errors


def test_lasting_fault_within_a_shard_gets_one_message(read_with_faults):
    with pytest.raises(InputError, match="Input/output error, in 3 attempts"):
        read_with_faults([OSError(errno.EIO, "Input/output error")] * 99)


def test_shard_that_vanishes_is_not_read_as_zeros(read_with_faults):
    with pytest.raises(FileNotFoundError):
        read_with_faults([FileNotFoundError("c.0")])


@pytest.mark.skipif(not hasattr(WrapperStore, "get_sync"), reason="needs a later release of Zarr")
def test_zarrs_synchronous_pipeline_does_not_bypass_the_retries(read_with_faults):
    errors = [OSError(errno.EIO, "Input/output error")] * 2
    with zarr.config.set({"codec_pipeline.path": "zarr.core.codec_pipeline.FusedCodecPipeline"}):
        assert read_with_faults(errors).tolist() == [2, 3, 4, 5]
    assert not errors
