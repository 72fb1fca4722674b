"""Runs files on OpenCV's DNN module with one thread, and compares each with FP32 on ONNX Runtime.

usage: on_opencv.py SAMPLES.npy FP32.onnx FILE.onnx...

It needs `pip install opencv-python-headless`. The array has the samples along a first axis.
"""

import sys
import time

import cv2
import numpy as np
import onnxruntime as ort


def run_on_opencv(path: str, samples: np.ndarray, names: list[str]) -> tuple[list[list[np.ndarray]], float]:
    """Returns the outputs for each sample, and the shortest time of a run in seconds."""
    net = cv2.dnn.readNetFromONNX(path)
    outputs, times = [], []
    for sample in samples:
        net.setInput(sample)
        start = time.perf_counter()
        results = net.forward(names)
        times.append(time.perf_counter() - start)
        outputs.append([result.copy() for result in results])
    return outputs, min(times)


def worst_sqnr(references: list[list[np.ndarray]], results: list[list[np.ndarray]]) -> float:
    ratios = []
    for expected, actual in zip(zip(*references), zip(*results)):
        signal = np.ravel(expected)
        ratios.append(np.square(signal).sum() / np.square(np.ravel(actual) - signal).sum())
    return 10 * np.log10(min(ratios))


def main() -> None:
    archive, fp32, *files = sys.argv[1:]
    cv2.setNumThreads(1)
    samples = np.load(archive)
    session = ort.InferenceSession(fp32)
    names = [output.name for output in session.get_outputs()]
    references = [session.run(None, {session.get_inputs()[0].name: sample}) for sample in samples]
    _, fp32_seconds = run_on_opencv(fp32, samples, names)
    for path in files:
        results, seconds = run_on_opencv(path, samples, names)
        print(f"{path}: {worst_sqnr(references, results):.1f} dB, {fp32_seconds / seconds:.2f}x FP32 on OpenCV {cv2.__version__}")


if __name__ == "__main__":
    main()
