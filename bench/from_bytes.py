"""Times preprocessing and inference together, from an image's bytes, for a file of --input-type uint8 and for files that take floats.

usage: from_bytes.py SIDE BYTES.onnx FLOATS.onnx...
"""

import sys
import time

import numpy as np
import onnxruntime as ort

MEAN, STD = np.float32([0.485, 0.456, 0.406]), np.float32([0.229, 0.224, 0.225])
ROUNDS = 150


def typical(image: np.ndarray) -> np.ndarray:
    """Normalizes an image with the line of numpy that most applications use."""
    return ((image.astype(np.float32) / 255 - MEAN) / STD).transpose(0, 3, 1, 2)


def in_place(image: np.ndarray) -> np.ndarray:
    """Normalizes an image without spare copies."""
    planes = image.transpose(0, 3, 1, 2).astype(np.float32, order="C")
    planes *= (1 / (255 * STD))[:, None, None]
    planes -= (MEAN / STD)[:, None, None]
    return planes


def runner(path: str):
    options = ort.SessionOptions()
    options.intra_op_num_threads = 1
    session = ort.InferenceSession(path, options)
    name = session.get_inputs()[0].name
    return lambda values: session.run(None, {name: values})


def main() -> None:
    side, ours, *others = sys.argv[1:]
    image = np.random.default_rng(0).integers(0, 256, (1, int(side), int(side), 3), np.uint8)
    ready = in_place(image)
    pipelines = {ours: (runner(ours), lambda pixels: pixels)}
    for path in others:
        run = runner(path)
        for label, prepare in ("on ready floats", lambda _: ready), ("typical", typical), ("in place", in_place):
            pipelines[f"{path}, {label}"] = run, prepare
    times = {name: [] for name in pipelines}
    for _ in range(ROUNDS):
        for name, (run, prepare) in pipelines.items():
            run(prepare(image))
            start = time.perf_counter()
            run(prepare(image))
            times[name].append(time.perf_counter() - start)
    for name, seconds in times.items():
        print(f"{np.median(np.divide(seconds, times[ours])):.2f} times as long: {name}")


if __name__ == "__main__":
    main()
