import os
import platform
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import raybary
from raybary.optimal_transport.ascent import compile_kernels

HERE = Path(__file__).parent
COUNT_COMPILED = """
import gc, numba, numpy, raybary
measures = [numpy.random.default_rng(0).normal(size=(3000, 5)), lambda rng, n: rng.random((n, 5))]
raybary.barycenter(measures, 200, iterations=2)
clumps = measures[0] + 40 * (measures[0] > 1)
raybary.transport(clumps[:1500, :2], clumps[:, 2:4])  # on several threads, where Python calls the kernels one by one
kernels = [item for item in gc.get_objects() if isinstance(item, numba.core.dispatcher.Dispatcher)]
print(raybary.__file__, sum(len(kernel.stats.cache_misses) for kernel in kernels))
"""


def python(*arguments, folder=HERE.parent.parent, **variables):
    done = subprocess.run(
        [sys.executable, *arguments], cwd=folder, env={**os.environ, **variables}, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


@pytest.mark.slow
def test_the_kernels_stay_in_bounds_and_need_no_avx512(tmp_path):
    """One compilation serves both checks."""
    narrow = {"NUMBA_CPU_NAME": "haswell", "NUMBA_CPU_FEATURES": ""} if platform.machine() == "x86_64" else {}
    tests = [str(HERE / name) for name in ("test_candidates.py", "test_degenerate.py")]
    output = python("-m", "pytest", "-q", *tests, NUMBA_BOUNDSCHECK="1", RAYBARY_CACHE_DIR=str(tmp_path), **narrow)
    assert " passed" in output
    assert list(tmp_path.glob("*/*.nbc")), "the checked kernels must have been compiled anew"


@pytest.mark.skipif(sys.platform == "win32", reason="makes a folder unwritable the POSIX way")
def test_a_read_only_copy_elsewhere_compiles_nothing(tmp_path):
    from raybary.optimal_transport.ascent.compiling.compiler import cache_folder

    compile_kernels()
    shutil.copytree(Path(raybary.__file__).parent, tmp_path / "raybary", ignore=shutil.ignore_patterns("__pycache__"))
    (tmp_path / "raybary/optimal_transport/ascent/__pycache__").write_text("not a folder")  # stops root too
    user_cache = tmp_path / ("Library/Caches" if sys.platform == "darwin" else ".cache")
    shutil.copytree(cache_folder(), user_cache / "raybary" / cache_folder().name)
    variables = {"HOME": str(tmp_path), "XDG_CACHE_HOME": str(user_cache), "RAYBARY_CACHE_DIR": ""}
    source, compiled = python("-c", COUNT_COMPILED, folder=tmp_path, **variables).split()
    assert Path(source).is_relative_to(tmp_path)
    assert compiled == "0"


READ_ONLY = """
import builtins, errno, os
from raybary.optimal_transport.ascent import compile_kernels
from raybary.optimal_transport.ascent.compiling import compiler

def refusing(file, mode="r", *arguments, opening=open, **options):
    if "w" in mode and str(file).startswith(os.environ["RAYBARY_CACHE_DIR"]):
        raise OSError(errno.EROFS, "Read-only file system")  # stops root too
    return opening(file, mode, *arguments, **options)

builtins.open = refusing
compile_kernels()
print(compiler.cache_folder())
"""


def test_a_read_only_cache_that_lacks_a_kernel(tmp_path):
    from raybary.optimal_transport.ascent.compiling.compiler import cache_folder

    compile_kernels()
    copy = shutil.copytree(
        cache_folder(), tmp_path / cache_folder().name, ignore=shutil.ignore_patterns("simplex._init_tree*")
    )
    assert len(os.listdir(copy)) < len(os.listdir(cache_folder()))
    assert python("-c", READ_ONLY, RAYBARY_CACHE_DIR=str(tmp_path)).strip() == str(copy)
