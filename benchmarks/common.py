"""Timing whole processes, and large surveys that are quick to make."""

import os
import select
import subprocess
import sys
import time
from contextlib import suppress

import numpy as np
import psutil

from dsva.formats import header_words
from dsva.formats.segy_writer import new_segy
from dsva.formats.trace_headers import new_headers
from dsva.synthetic import recording
from dsva.synthetic.settings import SyntheticSettings


def best_of(call, repeats=3):
    times = []
    for _ in range(repeats):
        began = time.perf_counter()
        result = call()
        times.append(time.perf_counter() - began)
    return min(times), result


def write_su(path, gathers, **more):
    cdp = np.repeat(1 + np.arange(len(gathers)), gathers.fold)
    su_rows(gathers.traces, gathers.time.step, cdp=cdp, offset=gathers.offset, **more).tofile(path)


def su_rows(traces, step, **named):
    """The traces with SU headers, as rows of bytes in this machine's byte order."""
    native = np.zeros((len(traces), header_words.TRACE_HEADER_BYTES), np.uint8)
    for word, value in [
        *((header_words.STANDARD_WORDS[name], value) for name, value in named.items()),
        (header_words.SAMPLE_COUNT, traces.shape[1]),
        (header_words.SAMPLE_INTERVAL, round(1e6 * step)),
    ]:
        native[:, word.byte - 1 :][:, : word.size].view(word.type)[:, 0] = value
    return np.hstack([native, traces.view(np.uint8)])


def measure(command, **options):
    """Run a command. Return its seconds, its peak resident MB, and the peak MB of each child."""
    os.sync()
    began = time.perf_counter()
    peaks = {}
    process = psutil.Popen(list(map(str, command)), stdout=subprocess.DEVNULL, **options)
    exited = os.pidfd_open(process.pid)
    while process.poll() is None:
        with suppress(psutil.Error):
            for member in (process, *process.children(recursive=True)):
                if member is process or "resource_tracker" not in " ".join(member.cmdline()):
                    megabytes = member.memory_info().rss / 1e6
                    peaks[member.pid] = max(peaks.get(member.pid, 0), megabytes)
        select.select([exited], [], [], min(0.2, time.perf_counter() - began))
    seconds = time.perf_counter() - began
    os.close(exited)
    if process.returncode:
        sys.exit(f"{command[:4]} failed")
    return seconds, peaks.pop(process.pid), list(peaks.values())


def write_flat_survey(path, inlines, crosslines, fold=48, **synthetic):
    """Write traces of 876 samples. Each bin is one of 40 noisy gathers over the same layers.

    `synthetic` may hold other settings of `dsva synth`, such as a shorter `duration`.
    """
    settings = SyntheticSettings(crosslines=1, fold=fold, signal_to_noise=None, **synthetic)
    (gather,) = recording.model_gathers(settings)
    random = np.random.default_rng(0)
    noise = gather.traces.std() * random.standard_normal((40, *gather.traces.shape))
    choices = (gather.traces + noise).astype("f4")
    offset = np.tile(abs(gather.offset_vector), crosslines)
    crossline = np.repeat(1 + np.arange(crosslines), settings.fold)
    with new_segy(path, recording.time_axis(settings), ["Flat layers"]) as writer:
        for row in range(inlines):
            middle = 25.0 * (crossline + 1j * row)
            points = {"cdp": middle, "source": middle - offset / 2, "receiver": middle + offset / 2}
            words = {"inline": row + 1, "crossline": crossline, "offset": offset}
            traces = choices[random.integers(0, len(choices), crosslines)].reshape(len(offset), -1)
            writer.write(row * len(offset), new_headers(len(offset), points, **words), traces)
    return inlines * len(offset)
