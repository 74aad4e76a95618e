import os
import runpy

from mtwatch.jobs import warm_up
from mtwatch.kernels import compiling

KERNEL = """
from mtwatch.kernels.jit import kernel

@kernel
def double(x):
    return 2 * x
"""


def test_a_kernel_counts_as_compiled_from_its_first_use_until_its_source_changes(tmp_path):
    (source := tmp_path / "doubling.py").write_text(KERNEL)
    double, told = runpy.run_path(str(source))["double"], []
    assert not compiling.is_compiled(double)
    with compiling.after_each_kernel(lambda: told.append(True)):
        assert double(2) == 4
    assert told and compiling.is_compiled(double)
    os.utime(source, (0, source.stat().st_mtime + 3600))
    assert not compiling.is_compiled(double)


def test_warming_up_reaches_every_kernel_that_it_waits_for():
    """Or else every run would warm up again."""
    for part in warm_up._PARTS:
        part()
    assert all(kernel.signatures for kernel in warm_up._MILESTONES)
