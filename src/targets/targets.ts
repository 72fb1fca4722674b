import type { Choice } from '../api/choices.js';
import type { CostTable } from './costs.js';
import { VNNI_COSTS } from './vnni-costs.js';
import { WEB_COSTS } from './web-costs.js';

/** All that the passes know of a runtime. */
export interface Target {
  /** Whether the graph is shaped for ONNX Runtime's integer kernels. */
  lowered: boolean;
  costs: CostTable;
  /** The precision unless the user names one. */
  precision: Choice<'precision'>;
  /** Activations that run inside the kernel before them, so that the pair goes after. Relu includes Clip(0, M). */
  fusedActivations: readonly string[];
  /** Operators with an integer kernel, whose output has a grid of its own. */
  kernels: readonly string[];
  /** Operators that only move values, and run on the integers when both sides share a grid. */
  movers: readonly string[];
  /** Movers, and a Relu that no kernel takes in. Slow or float between DQ and Q, so `emit` writes them on the codes. */
  onCodes: readonly string[];
  /** It has an integer ConvTranspose. */
  transposedConvs: boolean;
  /** An integer Conv cannot give a float result. */
  convNeedsOutputPair: boolean;
  /** A Conv's kernel takes in the residual Add after it, so only the other branch gets a pair. */
  fusesResidualAdd: boolean;
  /** Operators that the runtime turns to integers unasked when it finds them between a DQ and a Q, kernels aside. */
  fusesUnasked: readonly string[];
  /** Two neighbouring products are added in a saturating int16. */
  pairSumsSaturate: boolean;
  /**
   * What serves weights in blocks: a kernel, or turning them back to float when the model loads. WebAssembly's kernel
   * takes ten times as long as FP32. On an `untried` runtime, eight bits are written as for a kernel, and four are refused.
   */
  blocks: 'kernel' | 'restored' | 'untried';
  /** Every tensor is int8 with zero point 0. */
  signedOnly: boolean;
  bias: 'int32' | 'float32';
}

/** The four that the paper places no pair before. */
export const PAPER_ACTIVATIONS: readonly string[] = ['Relu', 'LeakyRelu', 'Clip', 'HardSwish'];

const SHAPE_ONLY = ['Reshape', 'Flatten', 'Transpose', 'Squeeze', 'Unsqueeze'];
const POOLS = ['AveragePool', 'GlobalAveragePool'];

const cpu: Target = {
  lowered: true,
  costs: VNNI_COSTS,
  precision: 'auto',
  fusedActivations: ['Relu'],
  kernels: ['Add', 'Mul', 'Concat', 'Sigmoid', 'LeakyRelu', 'Relu', 'Clip', ...POOLS],
  movers: [...SHAPE_ONLY, 'MaxPool', 'Gather', 'Split', 'Slice', 'Expand', 'Tile', 'DepthToSpace', 'Resize', 'Pad'],
  onCodes: ['Relu', 'Pad', 'Resize', 'DepthToSpace'],
  transposedConvs: false,
  convNeedsOutputPair: true,
  fusesResidualAdd: false,
  fusesUnasked: ['Conv', 'ConvTranspose', 'Gemm', 'MatMul', 'Softmax', 'AveragePool'],
  pairSumsSaturate: true,
  blocks: 'kernel',
  signedOnly: false,
  bias: 'int32',
};

export const TARGETS: Record<Choice<'target'>, Target> = {
  cpu,
  'cpu-vnni': { ...cpu, pairSumsSaturate: false },
  web: { ...cpu, costs: WEB_COSTS, blocks: 'restored' },
  openvino: {
    lowered: false,
    costs: VNNI_COSTS,
    precision: 'int8',
    fusedActivations: PAPER_ACTIVATIONS,
    kernels: ['Add', 'Concat', ...POOLS],
    movers: [...SHAPE_ONLY, 'MaxPool', 'Resize'],
    onCodes: [],
    transposedConvs: true,
    convNeedsOutputPair: false,
    fusesResidualAdd: true,
    fusesUnasked: [],
    pairSumsSaturate: true,
    blocks: 'untried',
    signedOnly: false,
    bias: 'float32',
  },
  tensorrt: {
    lowered: false,
    costs: VNNI_COSTS,
    precision: 'int8',
    fusedActivations: PAPER_ACTIVATIONS,
    kernels: ['Add', ...POOLS],
    movers: [],
    onCodes: [],
    transposedConvs: true,
    convNeedsOutputPair: false,
    fusesResidualAdd: true,
    fusesUnasked: [],
    pairSumsSaturate: false,
    blocks: 'untried',
    signedOnly: true,
    bias: 'float32',
  },
};

/** The most that two neighbouring weights may sum to where `pairSumsSaturate`: 255 times this fills an int16. */
export const PAIR_LIMIT = 128;
