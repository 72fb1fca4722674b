"""The second half of npu-operators.ts. Compares each NAME.BITS.onnx of a folder on the NPU's simulator with the CPU.

A file passes if the NPU takes all of it, and its SQNR against FP32 there is close to the same file's on the CPU.
"""

import sys
from pathlib import Path

import numpy as np
import onnxruntime as ort
import onnxruntime_qnn
from on_npu import PROVIDER, on_simulator

MAX_LOSS_DB = 6
SUFFICIENT_SQNR_DB = 35


def sqnr(expected: np.ndarray, actual: np.ndarray) -> float:
    return 10 * np.log10(np.square(expected).sum() / np.square(actual - expected).sum())


def check(source: Path, path: Path) -> tuple[bool, str]:
    fp32 = ort.InferenceSession(source)
    feed = {"x": np.random.default_rng(0).uniform(-1, 1, fp32.get_inputs()[0].shape).astype(np.float32)}
    expected = fp32.run(None, feed)[0]
    on_cpu = sqnr(expected, ort.InferenceSession(path).run(None, feed)[0])
    try:
        on_npu = sqnr(expected, on_simulator(str(path)).run(None, feed)[0])
    except Exception:  # The runtime's errors share no other base class.
        return False, "refused"
    return on_npu > min(SUFFICIENT_SQNR_DB, on_cpu - MAX_LOSS_DB), f"{on_npu:.1f} dB ({on_cpu:.1f} on the CPU)"


def main() -> None:
    ort.set_default_logger_severity(4)
    ort.register_execution_provider_library(PROVIDER, onnxruntime_qnn.get_library_path())
    rows = []
    for source in sorted(path for path in Path(sys.argv[1]).iterdir() if len(path.suffixes) == 1):
        results = [check(source, source.with_suffix(f".{bits}.onnx")) for bits in (8, 16)]
        rows.append((all(passed for passed, _ in results), source.stem, *(text for _, text in results)))
    # The compiler prints much while it works, so the table comes last.
    for passed, name, eight_bits, sixteen_bits in rows:
        print(f"{'ok  ' if passed else 'FAIL'} {name:34} 8 bits: {eight_bits:28} 16 bits: {sixteen_bits}")
    sys.exit(not all(passed for passed, *_ in rows))


if __name__ == "__main__":
    main()
