"""Measures files on OpenVINO's CPU plugin with one thread: on_openvino.py JOB.json FILE... Prints JSON."""

import json
import sys
import time
from pathlib import Path

from common import load_feeds, np

import openvino

ROUNDS, RUNS_A_ROUND = 25, 4


def float_convs(model):
    kernels = [node.get_rt_info() for node in model.get_runtime_model().get_ordered_ops()]
    described = [(info["layerType"].astype(str), info["runtimePrecision"].astype(str)) for info in kernels]
    return described.count(("Convolution", "f32"))


def round_time(model, feed):
    times = []
    for _ in range(RUNS_A_ROUND):
        start = time.perf_counter()
        model(feed)
        times.append(time.perf_counter() - start)
    return min(times)


def worst_sqnr(references, results):
    ratios = []
    for output in range(len(references[0])):
        expected, actual = (np.concatenate([np.float64(row[output]).ravel() for row in rows]) for rows in (references, results))
        ratios.append(np.sum(expected**2) / np.sum((expected - actual) ** 2))
    return float(10 * np.log10(min(ratios)))


if __name__ == "__main__":
    job, core = json.loads(Path(sys.argv[1]).read_text()), openvino.Core()
    settings = {"INFERENCE_NUM_THREADS": 1, "INFERENCE_PRECISION_HINT": "f32", "PERFORMANCE_HINT": "LATENCY"}
    models, feeds = [core.compile_model(path, "CPU", settings) for path in (job["model"], *sys.argv[2:])], load_feeds(job)
    references, *results = ([model(feed).to_tuple() for feed in feeds] for model in models)
    times = np.array([[round_time(model, feeds[0]) for model in models] for _ in range(ROUNDS)])
    speedups = np.median(times[:, :1] / times[:, 1:], axis=0)
    rows = [
        {"speedup": float(speedup), "sqnr": worst_sqnr(references, result), "floatConvs": float_convs(model)}
        for model, result, speedup in zip(models[1:], results, speedups)
    ]
    print(json.dumps(rows))
