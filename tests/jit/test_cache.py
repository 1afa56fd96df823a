import os
import shutil
import subprocess
import sys
from pathlib import Path

import hdrcore


def test_an_edit_to_an_inlined_helper_reaches_a_cached_kernel(tmp_path):
    shutil.copytree(Path(hdrcore.__file__).parent, tmp_path / "hdrcore", ignore=shutil.ignore_patterns("__pycache__"))
    jit, start = tmp_path / "hdrcore" / "jit", "from hdrcore.jit.compile import inline, kernel\n"
    (jit / "outer.py").write_text(start + "from hdrcore.jit.inner import one\n@kernel\ndef run():\n    return one()\n")
    code = "from hdrcore.jit.outer import run; print(run(), len(run.stats.cache_hits))"
    environment = os.environ | {"PYTHONDONTWRITEBYTECODE": "1", "NUMBA_CACHE_DIR": str(tmp_path / "cache")}

    def result(value):
        (jit / "inner.py").write_text(start + f"@inline\ndef one():\n    return {value}\n")
        return subprocess.check_output([sys.executable, "-c", code], cwd=tmp_path, env=environment, text=True).split()

    assert [result(1), result(1), result(2)] == [["1", "0"], ["1", "1"], ["2", "0"]]
