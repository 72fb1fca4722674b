/** The allowed values and the defaults of options. The command line loads this file for `--help`, so it imports nothing. */

/** The values of each option that takes one of a fixed list of names. `options.ts` says what each option does. */
export const CHOICES = {
  /**
   * `cpu`, `cpu-vnni` (a CPU with VNNI), `web` (WebAssembly) and `webgpu` are ONNX Runtime. `qnn` is Qualcomm's NPU
   * (the HTP), run through the QNN execution provider. `opencv` is OpenCV's DNN module.
   */
  target: ['cpu', 'cpu-vnni', 'web', 'openvino', 'tensorrt', 'webgpu', 'qnn', 'opencv'],
  /** `auto` mixes INT8 and float layers, and `weights` is weight-only INT8. */
  precision: ['auto', 'int8', 'weights', 'int4', 'fp16'],
  /** What a model predicts, which selects the metric of its agreement with FP32. docs/reference/metrics.md defines each metric. */
  task: [
    'classes', // Single-label classification.
    'detections', // Object detection: boxes with scores.
    'scores', // A raw detection head or a heat map, compared cell by cell.
    'masks', // Semantic segmentation.
    'text', // Text recognition with CTC decoding, as in OCR.
    'embeddings', // Feature vectors.
    'images', // Image-to-image, as in super-resolution.
    'labels', // Multi-label classification.
    'ranking', // One score for each sample, as from a reranker.
    'keypoints', // Pose estimation.
    'instances', // Instance segmentation.
    'oriented', // Detection with rotated boxes.
    'maps', // Dense regression: depth, disparity or optical flow.
    'tokens', // Logits over a vocabulary, as from a language model.
    'tags', // Token classification, as in named-entity recognition.
    'spans', // Extractive question answering: start and end logits.
    'words', // Speech recognition.
    'speech', // Speech synthesis.
    'matches', // Image-text matching, as in CLIP.
    'none', // No agreement metric: only SQNR and cosine similarity are measured.
  ],
  /** `fast` uses plain min/max ranges, and skips the sensitivity analysis. */
  effort: ['default', 'fast'],
  /** The calibration method that chooses activation ranges. */
  method: ['auto', 'minmax', 'percentile', 'entropy', 'mse'],
  /**
   * Where Q/DQ pairs go. `fusion-aware` leaves none between a Conv and an activation that the target fuses, and `naive`
   * has one there. `paper` follows "Fusion-Aware QDQ Placement" (Coomler) literally, whatever the target fuses.
   */
  placement: ['fusion-aware', 'paper', 'naive'],
  /** The storage type of quantized activations. */
  activationType: ['uint8', 'int8'],
  /** Whether activations that have negative values are quantized symmetrically. `auto` decides for each tensor. */
  activations: ['auto', 'symmetric', 'asymmetric'],
  /** ONNX Runtime's execution provider. `wasm` needs the package onnxruntime-web. */
  provider: ['cpu', 'webgpu', 'wasm'],
  /** transformers.js's names for a model's variants: INT8, FP16, and 4-bit weights with FP32 or FP16 arithmetic. */
  dtype: ['q8', 'fp16', 'q4', 'q4f16'],
  /** The element type of the written model's image input. */
  inputType: ['float32', 'uint8'],
  /**
   * How an image is fitted to the input's size.
   * - `crop` scales the short side and keeps the centre.
   * - `stretch` scales each side to the size. `squash` stretches to a larger size, and keeps the centre.
   * - `letterbox` scales the long side and pads around the image. `corner` pads only on the right and at the bottom.
   * - `line` scales a line of text to the height, and pads it on the right or squeezes it.
   */
  resize: ['crop', 'stretch', 'letterbox', 'squash', 'line', 'corner'],
  /** The image resampling filter. */
  filter: ['bilinear', 'bicubic'],
  /** A model family's standard image preprocessing. */
  preset: ['imagenet', 'inception', 'efficientnet-lite', 'caffe', 'yolo', 'clip'],
} as const;

/** The union of one option's allowed values. */
export type Choice<Name extends keyof typeof CHOICES> = (typeof CHOICES)[Name][number];

/** The options that a plan file stores, because they shape the written model. */
export const PLAN_OPTIONS = [
  'target',
  'precision',
  'effort',
  'method',
  'placement',
  'activationType',
  'activations',
  'perTensor',
  'exclude',
  'excludeOp',
  'skipRewrite',
  'minRuntime',
  'skipPadding',
  'inputType',
  'task',
  'samples',
] as const;

/** The values that options take when they are left out. */
export const DEFAULTS = {
  target: 'cpu',
  effort: 'default',
  method: 'auto',
  placement: 'fusion-aware',
  activationType: 'uint8',
  activations: 'auto',
  preset: 'imagenet',
  /** The most samples to calibrate on. */
  samples: 200,
  /** The most samples that are read from `--eval`, or from `validate`'s `--data`. */
  evalSamples: 1000,
  /** Threads for each model in `bench`. */
  threads: 1,
  /** Untimed runs before a latency measurement. */
  warmup: 20,
  /** Timed runs in a latency measurement. */
  runs: 100,
} as const;

/** Returns an option's command-line flag: `minSqnr` is `--min-sqnr`. The repeatable `--input`, `--shape` and `--layer` are singular. */
export function toFlagName(option: string): string {
  const name = ['inputs', 'shapes', 'layers'].includes(option) ? option.slice(0, -1) : option;
  return `--${name.replace(/[A-Z]/g, (letter) => `-${letter.toLowerCase()}`)}`;
}
