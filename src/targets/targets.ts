import type { Choice } from '../choices.js';

/** The rewrites that shape a graph for one runtime's kernels. */
export type Lowering =
  | 'gate-activations'
  | 'conv-transpose'
  | 'excite-residual'
  | 'average-pool'
  | 'dissolve-norms'
  | 'affine-to-depthwise'
  | 'silu-gate'
  | 'convolve-before-resize'
  | 'drop-dead-channels'
  | 'pad-channels'
  | 'space-to-depth'
  | 'unroll-first-layer'
  | 'pad-first-layer'
  | 'share-row-products'
  | 'merge-projections'
  | 'sink-depth-to-space'
  | 'pool-in-head'
  | 'decode-in-head'
  | 'tile-gates';

/** All that the passes know of a runtime. */
export interface Target {
  lowerings: readonly Lowering[];
  /** Activations that run inside the kernel before them, so that the pair goes after. Relu includes Clip(0, M). */
  fusedActivations: readonly string[];
  /** Operators with an integer kernel, whose output has a grid of its own. */
  kernels: readonly string[];
  /** Operators that only move values, and run on the integers when both sides share a grid. */
  movers: readonly string[];
  /** Movers, and a Relu that no kernel takes in. Slow or float between DQ and Q, so `emit` writes them on the codes. */
  onCodes: readonly string[];
  /** An integer Conv cannot give a float result. */
  convNeedsOutputPair: boolean;
  /** A Conv's kernel takes in the residual Add after it, so only the other branch gets a pair. */
  fusesResidualAdd: boolean;
  /** Operators that the runtime turns to integers unasked when it finds them between a DQ and a Q, kernels aside. */
  fusesUnasked: readonly string[];
  /** Two neighbouring products are added in a saturating int16. */
  pairSumsSaturate: boolean;
  /** Every tensor is int8 with zero point 0. */
  signedOnly: boolean;
  bias: 'int32' | 'float32';
}

/** Multiples that ONNX Runtime's fastest integer Conv kernels need. */
export const CHANNEL_MULTIPLES = { input: 4, output: 8, leastOutput: 16, depthwise: 16 };

/** The four that the paper places no pair before. */
export const PAPER_ACTIVATIONS: readonly string[] = ['Relu', 'LeakyRelu', 'Clip', 'HardSwish'];

const SHAPE_ONLY = ['Reshape', 'Flatten', 'Transpose', 'Squeeze', 'Unsqueeze'];
const POOLS = ['AveragePool', 'GlobalAveragePool'];

const cpu: Target = {
  lowerings: [
    'gate-activations',
    'conv-transpose',
    'excite-residual',
    'average-pool',
    'dissolve-norms',
    'affine-to-depthwise',
    'silu-gate',
    'convolve-before-resize',
    'drop-dead-channels',
    'pad-channels',
    'space-to-depth',
    'unroll-first-layer',
    'pad-first-layer',
    'share-row-products',
    'merge-projections',
    'sink-depth-to-space',
    'pool-in-head',
    'decode-in-head',
    'tile-gates',
  ],
  fusedActivations: ['Relu'],
  kernels: ['Add', 'Mul', 'Concat', 'Sigmoid', 'LeakyRelu', 'Relu', 'Clip', ...POOLS],
  movers: [...SHAPE_ONLY, 'MaxPool', 'Gather', 'Split', 'Slice', 'Expand', 'Tile', 'DepthToSpace', 'Resize', 'Pad'],
  onCodes: ['Relu', 'Pad', 'Resize', 'DepthToSpace'],
  convNeedsOutputPair: true,
  fusesResidualAdd: false,
  fusesUnasked: ['Conv', 'ConvTranspose', 'Gemm', 'MatMul', 'Softmax', 'AveragePool'],
  pairSumsSaturate: true,
  signedOnly: false,
  bias: 'int32',
};

export const TARGETS: Record<Choice<'target'>, Target> = {
  cpu,
  'cpu-vnni': {
    ...cpu,
    // With VNNI the products are so cheap that Winograd's sums cost more than they spare.
    lowerings: cpu.lowerings.filter((name) => name !== 'share-row-products'),
    pairSumsSaturate: false,
  },
  openvino: {
    lowerings: [],
    fusedActivations: PAPER_ACTIVATIONS,
    kernels: ['Add', 'Concat', ...POOLS],
    movers: [...SHAPE_ONLY, 'MaxPool', 'Resize'],
    onCodes: [],
    convNeedsOutputPair: false,
    fusesResidualAdd: true,
    fusesUnasked: [],
    pairSumsSaturate: true,
    signedOnly: false,
    bias: 'float32',
  },
  tensorrt: {
    lowerings: [],
    fusedActivations: PAPER_ACTIVATIONS,
    kernels: ['Add', ...POOLS],
    movers: [],
    onCodes: [],
    convNeedsOutputPair: false,
    fusesResidualAdd: true,
    fusesUnasked: [],
    pairSumsSaturate: false,
    signedOnly: true,
    bias: 'float32',
  },
};

/** Where signed tensors are stored as int8, these leave the layers around them in float on x64. */
const NEED_UINT8: readonly Lowering[] = [
  'dissolve-norms',
  'convolve-before-resize',
  'unroll-first-layer',
  'share-row-products',
  'tile-gates',
];

/** They round partial results, which a budget would have to win back with layers in float. */
const ADD_ROUNDING: readonly Lowering[] = ['convolve-before-resize', 'share-row-products'];

/** A target's row, less what does not suit the run. */
export function narrowed(target: Target, run: { paper: boolean; int8: boolean; budgeted: boolean }): Target {
  const unsuited = [...(run.int8 ? NEED_UINT8 : []), ...(run.budgeted ? ADD_ROUNDING : [])];
  return {
    ...target,
    // The paper's placement is for the model's own graph, not one shaped for a runtime.
    lowerings: run.paper ? [] : target.lowerings.filter((name) => !unsuited.includes(name)),
    onCodes: target.onCodes.filter((op) => !run.int8 || op !== 'Relu'),
  };
}
