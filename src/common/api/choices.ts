/** The allowed values and the defaults of options. The command line loads this file for `--help`, so it imports nothing. */

/** The values of each option that takes one of a fixed list of names. `options.ts` says what each option does. */
export const CHOICES = {
  target: ['cpu', 'cpu-vnni', 'web', 'openvino', 'tensorrt', 'webgpu', 'qnn'],
  precision: ['auto', 'int8', 'weights', 'int4', 'fp16'],
  task: [
    'classes',
    'detections',
    'scores',
    'masks',
    'text',
    'embeddings',
    'images',
    'labels',
    'ranking',
    'keypoints',
    'instances',
    'oriented',
    'maps',
    'tokens',
    'tags',
    'spans',
    'words',
    'speech',
    'matches',
    'none',
  ],
  effort: ['default', 'fast'],
  method: ['auto', 'minmax', 'percentile', 'entropy', 'mse'],
  placement: ['fusion-aware', 'paper', 'naive'],
  activationType: ['uint8', 'int8'],
  activations: ['auto', 'symmetric', 'asymmetric'],
  provider: ['cpu', 'webgpu'],
  dtype: ['q8', 'fp16', 'q4', 'q4f16'],
  inputType: ['float32', 'uint8'],
  resize: ['crop', 'stretch', 'letterbox', 'squash', 'line', 'corner'],
  filter: ['bilinear', 'bicubic'],
  preset: ['imagenet', 'inception', 'efficientnet-lite', 'caffe', 'yolo', 'clip'],
} as const;

/** The union of one option's allowed values. */
export type Choice<Name extends keyof typeof CHOICES> = (typeof CHOICES)[Name][number];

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
