"""The runtime under the address, undefined-behaviour and thread sanitizers."""

import shutil
import subprocess
from pathlib import Path

import pytest

from gpu_raresim._backends.lowering import KERNELS

DRIVER = Path(__file__).with_name("sanitized.cpp")


@pytest.mark.skipif(not shutil.which("g++"), reason="needs g++")
@pytest.mark.parametrize(
    ("checks", "gap", "runs"), [("address,undefined", 1, 112), ("thread", 2, 56)]
)
@pytest.mark.slow
def test_runtime_is_clean(checks, gap, runs, tmp_path):
    program = str(tmp_path / "sanitized")
    build = ["g++", "-std=c++17", "-Og", "-g1", "-pthread", f"-fsanitize={checks}", "-o", program]
    trial = subprocess.run([*build, "-xc++", "-"], input=b"int main() {}", capture_output=True)
    if trial.returncode or subprocess.run([program], capture_output=True).returncode:
        pytest.skip(f"the {checks} sanitizer does not run here")
    strict = ["-fno-sanitize-recover=all", "-Wall", "-Wextra", "-Werror"]
    subprocess.run([*build, *strict, f"-I{KERNELS}", str(DRIVER)], check=True)
    result = subprocess.run([program, str(gap)], capture_output=True, text=True, timeout=600)
    assert (result.returncode, result.stdout, result.stderr) == (0, f"{runs} runs agree\n", "")
