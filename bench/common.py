"""What the Python scripts share. Import it first: it turns the peers' telemetry off."""

import os
import sys

os.environ["ORT_DISABLE_TELEMETRY"] = "1"
sys.modules["openvino_telemetry"] = None

import numpy as np
import onnxruntime
from PIL import Image, ImageOps

onnxruntime.set_default_logger_severity(4)


def resize(image, settings):
    """Resizes an image as the preprocessing says: by a stretch, a centre crop or a letterbox."""
    height, width = settings["size"]
    if settings["resize"] == "stretch":
        return image.resize((width, height), Image.BILINEAR)
    if settings["resize"] == "crop":
        share = settings["cropFraction"]
        scale = max(round(height / share) / image.height, round(width / share) / image.width)
    else:
        scale = min(height / image.height, width / image.width)
    scaled = image.resize((round(image.width * scale), round(image.height * scale)), Image.BILINEAR)
    canvas = Image.new(image.mode, (width, height), (114,) * len(image.mode))
    canvas.paste(scaled, (int((width - scaled.width) / 2), int((height - scaled.height) / 2)))
    return canvas


def stacked_feeds(job):
    """Reads the feeds from .npz files that each hold a stack of samples."""
    names = [entry["name"] for entry in job["inputs"]]
    stacks = [np.load(path) for path in job["files"]]
    return [dict(zip(names, sample)) for stack in stacks for sample in zip(*(stack[name] for name in names))][: job["count"]]


def load_feeds(job):
    """Applies the preprocessing that Kenosis reported to the same files, with Pillow."""
    settings, feeds = job["preprocessing"], []
    if not settings:
        return stacked_feeds(job)
    side = {entry["name"]: np.array([job["sideInputs"][entry["name"]]], entry["type"]) for entry in job["inputs"] if entry["name"] in job["sideInputs"]}
    image_input = next(entry["name"] for entry in job["inputs"] if entry["name"] not in side)
    for path in job["files"]:
        image = ImageOps.exif_transpose(Image.open(path)).convert("RGB" if settings["channels"] == 3 else "L")
        pixels = np.atleast_3d(np.float32(resize(image, settings))) / 255
        if settings["bgr"]:
            pixels = np.flip(pixels, 2)
        pixels = np.float32((pixels - settings["mean"]) / settings["std"])
        if settings["layout"] == "NCHW":
            pixels = np.moveaxis(pixels, 2, 0)
        feeds.append({image_input: np.ascontiguousarray(pixels[None]), **side})
    return feeds
