/** Option values and defaults. The command line loads this for `--help`, so it imports nothing. */
export const CHOICES = {
  target: ['cpu', 'cpu-vnni', 'web', 'openvino', 'tensorrt'],
  precision: ['auto', 'int8', 'weights'],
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
    'none',
  ],
  effort: ['default', 'fast'],
  method: ['auto', 'minmax', 'percentile', 'entropy', 'mse'],
  placement: ['fusion-aware', 'paper', 'naive'],
  activationType: ['uint8', 'int8'],
  activations: ['auto', 'symmetric', 'asymmetric'],
  resize: ['crop', 'stretch', 'letterbox', 'squash', 'line', 'corner'],
  filter: ['bilinear', 'bicubic'],
  preset: ['imagenet', 'inception', 'efficientnet-lite', 'caffe', 'yolo', 'clip'],
} as const;

export type Choice<Name extends keyof typeof CHOICES> = (typeof CHOICES)[Name][number];

export const DEFAULTS = {
  target: 'cpu',
  effort: 'default',
  method: 'auto',
  placement: 'fusion-aware',
  activationType: 'uint8',
  activations: 'auto',
  preset: 'imagenet',
  samples: 200,
  evalSamples: 1000,
  threads: 1,
  warmup: 20,
  runs: 100,
} as const;
