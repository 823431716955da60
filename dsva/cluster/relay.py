"""One task for a team of partitions. It calls their workers directly, and adds up what they return.

A task costs the scheduler and the driver milliseconds, so one for each of a thousand workers would
take longer than the pass itself.
"""

import asyncio
import pickle
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from functools import cache
from typing import Any

from dsva.cluster import spill
from dsva.cluster.allocator import keep_freed_memory
from dsva.cluster.partition import Contents, Member, Operation, Pass, Recipe, visit


@dataclass(frozen=True)
class Lost:
    """The result of a team whose workers did not all answer."""

    workers: list[str]


def relay(
    work: Pass, members: list[Member], contents: list[Contents], *operations: Operation
) -> Any:
    """The team's result, or `Lost`. It runs on the worker of the first member."""

    def recipe(own: Contents) -> Recipe:
        return own, [operation.within(own.lines) for operation in operations]

    async def ask(member: Member, own: Contents) -> Any:
        asked = work.within(own.lines), member
        found = await _call(head, member.worker, *asked, None)
        return await _call(head, member.worker, *asked, recipe(own)) if found is None else found

    pairs, here = [*zip(members, contents, strict=True)], members[0].worker
    if here:
        from distributed import get_worker

        head = get_worker()
        spill.use_folder(head.local_directory)
    waiting = {
        member.index: asyncio.run_coroutine_threadsafe(ask(member, own), head.loop.asyncio_loop)
        for member, own in pairs
        if member.worker != here
    }
    try:
        results = {
            member.index: visit(work.within(own.lines), member, recipe(own))
            for member, own in pairs
            if member.worker == here
        }
        results |= {index: answer.result() for index, answer in waiting.items()}
    finally:
        for answer in waiting.values():
            answer.cancel()
    if lost := [own.workers[0] for own in results.values() if isinstance(own, Lost)]:
        return Lost(lost)
    return work.combine(work.last.model, ((results[m.index], own.lines) for m, own in pairs))


async def _call(head: Any, worker: str, *arguments: Any) -> Any:
    """`visit(*arguments)` on another `worker`, by the message that `Client.run` uses."""
    message = {"function": _serve, "args": arguments, "kwargs": {}}
    try:
        reply = await head.rpc(worker).run(**{k: pickle.dumps(own) for k, own in message.items()})
    except OSError:
        return Lost([worker])
    if "result" not in reply:
        raise RuntimeError(f"{worker}: {reply.get('exception_text')}")
    if isinstance(found := pickle.loads(reply["result"]), Exception):
        raise found
    return found


async def _serve(*arguments: Any, dask_worker: Any) -> bytes:
    spill.use_folder(dask_worker.local_directory)
    keep_freed_memory(dask_worker.memory_manager.memory_limit or 4e9)
    try:
        threads = _threads(dask_worker.state.nthreads)
        found = await asyncio.get_running_loop().run_in_executor(threads, visit, *arguments)
    except Exception as error:
        found = error
    return pickle.dumps(found)


@cache
def _threads(count: int) -> ThreadPoolExecutor:
    """Not the worker's own, which may be waiting for another team."""
    return ThreadPoolExecutor(count, "dsva")
