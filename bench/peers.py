"""One whole run of another quantizer: peers.py TOOL JOB.json OUTPUT. Its last line on stderr is its peak memory."""

import json
import resource
import sys
import tempfile
from pathlib import Path

from common import load_feeds, onnxruntime

import onnx
from onnxruntime import quantization
from onnxruntime.quantization.shape_inference import quant_pre_process


class Reader:
    def __init__(self, feeds):
        self.remaining = list(reversed(feeds))

    def get_next(self):
        return self.remaining.pop() if self.remaining else None


def optimized(source, scratch):
    """Raises the opset to 13 for per-channel scales, and folds constants and batch norms, as ONNX Runtime and NNCF ask."""
    model = onnx.load(source)
    stored = {tensor.name for tensor in model.graph.initializer}
    for value in [value for value in model.graph.input if value.name in stored]:
        model.graph.input.remove(value)
    model.ir_version = max(7, model.ir_version)
    if any(entry.version < 13 for entry in model.opset_import if not entry.domain):
        model = onnx.version_converter.convert_version(model, 13)
    options = onnxruntime.SessionOptions()
    options.graph_optimization_level = onnxruntime.GraphOptimizationLevel.ORT_ENABLE_BASIC
    options.optimized_model_filepath = path = str(scratch / "optimized.onnx")
    onnxruntime.InferenceSession(model.SerializeToString(), options)
    return path


def quantize_group_wise(source, output, bits):
    """The quantizer takes only MatMuls, so each Gemm becomes one first. Accuracy level 4 selects the int8 kernel."""
    from onnxruntime.quantization import matmul_nbits_quantizer, onnx_model

    graph = onnx_model.ONNXModel(onnx.load(source))
    graph.replace_gemm_with_matmul()
    settings = {"bits": bits, "block_size": 32, "is_symmetric": True, "accuracy_level": 4}
    quantizer = matmul_nbits_quantizer.MatMulNBitsQuantizer(graph.model, **settings)
    quantizer.process()
    onnx.save(quantizer.model.model, output)


def run(tool, job, output, scratch):
    source = job["model"]
    feeds = load_feeds(job) if "files" in job else []
    if tool == "ort-default":
        quantization.quantize_static(source, output, Reader(feeds))
    elif tool == "ort-dynamic":
        settings = {"per_channel": True, "weight_type": quantization.QuantType.QInt8, "extra_options": {"EnableSubgraph": True}}
        quantization.quantize_dynamic(optimized(source, scratch), output, ["MatMul", "Gather", "LSTM"], **settings)
    elif tool in ("ort-4bit", "ort-8bit"):
        quantize_group_wise(optimized(source, scratch), output, int(tool[4]))
    elif tool == "nncf":
        import nncf

        model = onnx.load(optimized(source, scratch))
        onnx.save(nncf.quantize(model, nncf.Dataset(feeds), subset_size=len(feeds)), output)
    else:
        inferred = str(scratch / "inferred.onnx")
        quant_pre_process(optimized(source, scratch), inferred, skip_symbolic_shape=True)
        settings = {"per_channel": True, "activation_type": quantization.QuantType.QUInt8}
        if tool == "ort-layers":
            settings["op_types_to_quantize"] = ["Conv", "Gemm", "MatMul"]
        quantization.quantize_static(inferred, output, Reader(feeds), reduce_range=tool == "ort-reduced", **settings)


if __name__ == "__main__":
    tool, job, output = sys.argv[1], json.loads(Path(sys.argv[2]).read_text()), sys.argv[3]
    with tempfile.TemporaryDirectory() as folder:
        run(tool, job, output, Path(folder))
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    print(f"\n{peak // 1024 if sys.platform == 'darwin' else peak}", file=sys.stderr)
