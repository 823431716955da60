"""One task for a team of partitions. It calls their workers directly, and adds up what they return.

A task costs the scheduler and the driver milliseconds, so one for each of a thousand workers would
take longer than the pass itself. A brief pass that is repeated needs no task at all.
"""

import asyncio
import pickle
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from functools import cache
from typing import Any

from dsva.cluster import spill
from dsva.cluster.allocator import keep_freed_memory
from dsva.cluster.partition import Contents, Member, Operation, Pass, Recipe, visit
from dsva.cluster.sums import Lines

Team = tuple[Lines, list[tuple[Member, Lines]]]
"""Its lines, and its members with theirs."""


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
        found = await _call(head, member.worker, _serve, *asked, None)
        if found is None:
            return await _call(head, member.worker, _serve, *asked, recipe(own))
        return found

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


async def repeat(caller: Any, work: Pass, teams: list[Team]) -> list[Any] | None:
    """What `relay` gives for each team, with no task. None if a worker is gone, or lacks its
    recipe. The `caller` is a Dask client."""
    calls = (
        _again(work.within(lines), members, dask_worker=caller)
        if len(members) == 1
        else _call(caller, members[0][0].worker, _again, work.within(lines), members)
        for lines, members in teams
    )
    found = await asyncio.gather(*calls)
    return None if any(map(_failed, found)) else found


async def _again(work: Pass, members: list[tuple[Member, Lines]], dask_worker: Any) -> Any:
    calls = (
        _call(dask_worker, member.worker, _serve, work.within(lines), member, None)
        for member, lines in members
    )
    if any(map(_failed, found := await asyncio.gather(*calls))):
        return None
    return work.combine(work.last.model, zip(found, (own[1] for own in members), strict=True))


def _failed(result: Any) -> bool:
    return result is None or isinstance(result, Lost)


async def _call(caller: Any, worker: str, function: Callable[..., Any], *arguments: Any) -> Any:
    """`function(*arguments)` on a `worker`, by the message that `Client.run` uses."""
    message = {"function": _answer, "args": (function, *arguments), "kwargs": {}}
    try:
        reply = await caller.rpc(worker).run(**{k: pickle.dumps(own) for k, own in message.items()})
    except OSError:
        return Lost([worker])
    if "result" not in reply:
        raise RuntimeError(f"{worker}: {reply.get('exception_text')}")
    if isinstance(found := pickle.loads(reply["result"]), Exception):
        raise found
    return found


async def _answer(function: Callable[..., Any], *arguments: Any, dask_worker: Any) -> bytes:
    try:
        return pickle.dumps(await function(*arguments, dask_worker=dask_worker))
    except Exception as error:
        return pickle.dumps(error)


async def _serve(*arguments: Any, dask_worker: Any) -> Any:
    """`visit(*arguments)`, in a thread."""
    spill.use_folder(dask_worker.local_directory)
    keep_freed_memory(dask_worker.memory_manager.memory_limit or 4e9)
    threads = _threads(dask_worker.state.nthreads)
    return await asyncio.get_running_loop().run_in_executor(threads, visit, *arguments)


@cache
def _threads(count: int) -> ThreadPoolExecutor:
    """Not the worker's own, which may be waiting for another team."""
    return ThreadPoolExecutor(count, "dsva")
