import type { Choice } from '../../common/api/choices.js';
import type { CostModel } from './costs.js';
import { VNNI_COSTS } from './vnni-costs.js';
import { WEB_COSTS } from './web-costs.js';

/** All that the passes know of a runtime. */
export interface Target {
  /** Whether the graph is shaped for ONNX Runtime's integer kernels. */
  usesLowerings: boolean;
  /** It has one kernel for each norm and each Gelu. */
  hasFusedNormAndGelu: boolean;
  /** Where activations get pairs: around the layers that fuse, on every tensor, or on none. */
  qdqCoverage: 'layers' | 'all' | 'none';
  /** Of all that is not in integers. */
  arithmetic: 'float32' | 'float16';
  /** It looks rows up in a table of integers. Otherwise the whole table is restored when the model loads. */
  hasIntegerEmbeddings: boolean;
  /** It has a kernel for dynamic quantization. */
  hasDynamicQuantization: boolean;
  /** It has fast kernels for the standard Attention and RotaryEmbedding. */
  hasAttentionKernels: boolean;
  costs: CostModel;
  /** Where `costs` were measured on the machine that will run the model, the table that they replace. */
  defaultCosts?: CostModel;
  /** The precision unless the user names one. */
  precision: Choice<'precision'>;
  /** Activations that run inside the kernel before them, so that the pair goes after. Relu includes Clip(0, M). */
  fusedActivations: readonly string[];
  /** Operators with an integer kernel, whose output has a grid of its own. */
  integerKernelOps: readonly string[];
  /** Operators that only move values, and run on the integers when both sides share a grid. */
  dataMovementOps: readonly string[];
  /** Movers, and a Relu that no kernel takes in. Slow or float between DQ and Q, so `emit` writes them on the codes. */
  opsOnQuantizedValues: readonly string[];
  /** It has an integer ConvTranspose. */
  hasIntegerConvTranspose: boolean;
  /** An integer Conv cannot give a float result. */
  convNeedsOutputPair: boolean;
  /** A Conv's kernel takes in the residual Add after it, so only the other branch gets a pair. */
  fusesResidualAdd: boolean;
  /** Operators that the runtime turns to integers unasked when it finds them between a DQ and a Q, kernels aside. */
  implicitlyFusedOps: readonly string[];
  /** Two neighbouring products are added in a saturating int16. */
  pairSumsSaturate: boolean;
  /**
   * What serves weights in blocks: a kernel, or turning them back to float when the model loads. WebAssembly's kernel
   * takes ten times as long as FP32. On an `untried` runtime, eight bits are written as for a kernel, and four are refused.
   */
  groupWiseSupport: 'kernel' | 'dequantized' | 'untested';
  /** Every tensor is int8 with zero point 0. */
  signedOnly: boolean;
  bias: 'int32' | 'float32';
}

/** The four that the paper places no pair before. */
export const PAPER_ACTIVATIONS: readonly string[] = ['Relu', 'LeakyRelu', 'Clip', 'HardSwish'];

const SHAPE_ONLY = ['Reshape', 'Flatten', 'Transpose', 'Squeeze', 'Unsqueeze'];
const POOLS = ['AveragePool', 'GlobalAveragePool'];

const cpu: Target = {
  usesLowerings: true,
  hasFusedNormAndGelu: true,
  qdqCoverage: 'layers',
  arithmetic: 'float32',
  hasIntegerEmbeddings: true,
  hasDynamicQuantization: true,
  hasAttentionKernels: true,
  costs: VNNI_COSTS,
  precision: 'auto',
  fusedActivations: ['Relu'],
  integerKernelOps: ['Add', 'Mul', 'Concat', 'Sigmoid', 'LeakyRelu', 'Relu', 'Clip', ...POOLS],
  dataMovementOps: [
    ...SHAPE_ONLY,
    'MaxPool',
    'Gather',
    'Split',
    'Slice',
    'Expand',
    'Tile',
    'DepthToSpace',
    'Resize',
    'Pad',
  ],
  opsOnQuantizedValues: ['Relu', 'Pad', 'Resize', 'DepthToSpace'],
  hasIntegerConvTranspose: false,
  convNeedsOutputPair: true,
  fusesResidualAdd: false,
  implicitlyFusedOps: ['Conv', 'ConvTranspose', 'Gemm', 'MatMul', 'Softmax', 'AveragePool'],
  pairSumsSaturate: true,
  groupWiseSupport: 'kernel',
  signedOnly: false,
  bias: 'int32',
};

const openvino: Target = {
  ...cpu,
  usesLowerings: false,
  hasFusedNormAndGelu: false,
  hasDynamicQuantization: false,
  hasAttentionKernels: false,
  precision: 'int8',
  fusedActivations: PAPER_ACTIVATIONS,
  integerKernelOps: ['Add', 'Concat', ...POOLS],
  dataMovementOps: [...SHAPE_ONLY, 'MaxPool', 'Resize'],
  opsOnQuantizedValues: [],
  hasIntegerConvTranspose: true,
  convNeedsOutputPair: false,
  fusesResidualAdd: true,
  implicitlyFusedOps: [],
  groupWiseSupport: 'untested',
  bias: 'float32',
};

export const TARGETS: Record<Choice<'target'>, Target> = {
  cpu,
  'cpu-vnni': { ...cpu, pairSumsSaturate: false },
  web: {
    ...cpu,
    costs: WEB_COSTS,
    hasDynamicQuantization: false,
    hasAttentionKernels: false,
    groupWiseSupport: 'dequantized',
  },
  openvino,
  tensorrt: {
    ...openvino,
    integerKernelOps: ['Add', ...POOLS],
    dataMovementOps: [],
    pairSumsSaturate: false,
    signedOnly: true,
  },
  webgpu: {
    ...openvino,
    hasFusedNormAndGelu: true,
    qdqCoverage: 'none',
    arithmetic: 'float16',
    hasIntegerEmbeddings: false,
    precision: 'auto',
    groupWiseSupport: 'kernel',
  },
  qnn: {
    ...openvino,
    hasFusedNormAndGelu: true,
    qdqCoverage: 'all',
    precision: 'auto',
    fusedActivations: ['Relu'],
    integerKernelOps: cpu.integerKernelOps,
    dataMovementOps: cpu.dataMovementOps,
    convNeedsOutputPair: true,
    fusesResidualAdd: false,
    pairSumsSaturate: false,
    bias: 'int32',
  },
};

/** The most that two neighbouring weights may sum to where `pairSumsSaturate`: 255 times this fills an int16. */
export const MAX_WEIGHT_PAIR_SUM = 128;
