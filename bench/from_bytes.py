"""Times a picture's whole way from bytes to answers, for a file of --input-type uint8 and for files that take floats.

usage: from_bytes.py SIDE BYTES.onnx FLOATS.onnx...
"""

import sys
import time

import numpy as np
import onnxruntime as ort

MEAN, STD = np.float32([0.485, 0.456, 0.406]), np.float32([0.229, 0.224, 0.225])
ROUNDS = 150


def usual(picture: np.ndarray) -> np.ndarray:
    return ((picture.astype(np.float32) / 255 - MEAN) / STD).transpose(0, 3, 1, 2)


def careful(picture: np.ndarray) -> np.ndarray:
    planes = picture.transpose(0, 3, 1, 2).astype(np.float32, order="C")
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
    picture = np.random.default_rng(0).integers(0, 256, (1, int(side), int(side), 3), np.uint8)
    ready = careful(picture)
    ways = {ours: (runner(ours), lambda pixels: pixels)}
    for path in others:
        run = runner(path)
        for words, prepare in ("on ready floats", lambda _: ready), ("usual", usual), ("careful", careful):
            ways[f"{path}, {words}"] = run, prepare
    times = {name: [] for name in ways}
    for _ in range(ROUNDS):
        for name, (run, prepare) in ways.items():
            run(prepare(picture))
            start = time.perf_counter()
            run(prepare(picture))
            times[name].append(time.perf_counter() - start)
    for name, own in times.items():
        print(f"{np.median(np.divide(own, times[ours])):.2f} times as long: {name}")


if __name__ == "__main__":
    main()
