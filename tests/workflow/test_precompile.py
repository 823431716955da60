"""The second process that compiles kernels ahead of a run."""

from functools import partial

import dsva
from dsva.coherence import event_kernel, semblance_kernel
from dsva.inversion import hyperbolic_kernel, table_kernel
from dsva.workflow.precompile import later_kernel_calls


def test_the_kernels_are_compiled_for_the_arguments_that_a_run_gives_them(tmp_path, monkeypatch):
    argument_types = set()

    def record(kernel, *arguments):
        argument_types.add((kernel, *map(kernel.typeof_pyval, arguments)))
        return kernel(*arguments)

    for module, name in (
        (hyperbolic_kernel, "misfit"),
        (table_kernel, "interpolate_misfit"),
        (event_kernel, "fit_wavelets"),
        (semblance_kernel, "scan"),
    ):
        monkeypatch.setattr(module, name, partial(record, getattr(module, name)))
    for call in later_kernel_calls():
        call()
    compiled_ahead = set(argument_types)
    argument_types.clear()
    dsva.synthesize(tmp_path / "a.sgy", {"crosslines": 2, "fold": 16, "duration": 1.5})
    dsva.run(tmp_path / "a.sgy", tmp_path)
    assert argument_types == compiled_ahead
