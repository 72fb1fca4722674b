"""Compiles files for Qualcomm's NPU with no fallback to the CPU, and runs them on its simulator. It gives no times.

usage: on_npu.py SAMPLES.npz FP32.onnx FILE.onnx...

It needs `pip install onnxruntime-qnn`. The archive has one array for each input, with the samples along a first axis.
"""

import sys

import numpy as np
import onnxruntime as ort
import onnxruntime_qnn

PROVIDER = "QNNExecutionProvider"


def on_simulator(path: str) -> ort.InferenceSession:
    options = ort.SessionOptions()
    options.add_session_config_entry("session.disable_cpu_ep_fallback", "1")
    device = next(device for device in ort.get_ep_devices() if device.ep_name == PROVIDER)
    settings = {"backend_path": onnxruntime_qnn.get_qnn_htp_path(), "offload_graph_io_quantization": "0"}
    options.add_provider_for_devices([device], settings)
    return ort.InferenceSession(path, options)


def main() -> None:
    archive, fp32, *files = sys.argv[1:]
    ort.register_execution_provider_library(PROVIDER, onnxruntime_qnn.get_library_path())
    arrays = dict(np.load(archive))
    feeds = [dict(zip(arrays, sample)) for sample in zip(*arrays.values())]

    def first_outputs(session: ort.InferenceSession) -> np.ndarray:
        return np.stack([session.run(None, feed)[0] for feed in feeds])

    reference = first_outputs(ort.InferenceSession(fp32))
    for path in files:
        noise = np.square(first_outputs(on_simulator(path)) - reference).sum()
        print(f"{path}: whole on the NPU, {10 * np.log10(np.square(reference).sum() / noise):.1f} dB")


if __name__ == "__main__":
    main()
