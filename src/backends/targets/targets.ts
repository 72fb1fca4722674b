/**
 * The capabilities of each deployment target (`--target`): its integer kernels, its fusions, its limits and its cost
 * model.
 *
 * Passes read these fields, and never test a target's name. A *Q/DQ pair* is a QuantizeLinear with the DequantizeLinear
 * that reads it.
 */

import type { Choice } from '../../common/api/choices.js';
import type { CostModel } from './costs.js';
import type { NodeRule } from './rules.js';
import { BROWSER_RULES, OPENCV_RULES, TENSORRT_RULES } from './rules.js';
import { VNNI_COSTS } from './vnni-costs.js';
import { WEB_COSTS } from './web-costs.js';

/** The properties of a runtime that quantization depends on. */
export interface Target {
  /** Whether the graph may be rewritten into the operators that ONNX Runtime has fast int8 kernels for. */
  allowsInt8KernelRewrites: boolean;
  /**
   * Whether the runtime has a single kernel for each normalization and for Gelu, so that they should each be one node.
   */
  hasFusedNormAndGelu: boolean;
  /**
   * The activation tensors that get Q/DQ pairs: those around the layers that fuse into integer kernels, all of them, or
   * none.
   */
  qdqCoverage: 'layers' | 'all' | 'none';
  /** The float type of everything that is not quantized. */
  floatType: 'float32' | 'float16';
  /**
   * Whether the runtime can gather rows of an integer embedding table. If not, the whole table is dequantized when the
   * model loads.
   */
  hasIntegerEmbeddings: boolean;
  /**
   * How the int8 weights of a float layer are converted back. ONNX Runtime folds a Cast and a Mul when it loads the model, but
   * would run a DequantizeLinear on every call. Other runtimes accept only the latter.
   */
  weightDequantization: 'cast' | 'dequantize';
  /** Whether the runtime has a MatMul kernel for dynamic quantization. */
  hasDynamicQuantization: boolean;
  /** Whether the runtime has fast kernels for the standard Attention and RotaryEmbedding operators. */
  hasAttentionKernels: boolean;
  /** Whether a tensor whose size depends on the input's values costs nothing extra. A compiler or a GPU would stall on it. */
  hasDataDependentShapes: boolean;
  /** The cost model that predicts the time of each kernel. */
  costs: CostModel;
  /** The built-in cost model, if `--device` has replaced `costs` with the costs measured on a device. */
  defaultCosts?: CostModel;
  /** The default of `--precision`. */
  defaultPrecision: Choice<'precision'>;
  /**
   * The activation functions that fuse into the kernel before them, so that the Q/DQ pair goes after them. 'Relu' also
   * stands for Clip(0, max), as in ReLU6.
   */
  fusedActivations: readonly string[];
  /**
   * The operators, apart from weighted layers, that have an integer kernel. Their outputs get their own quantization
   * parameters.
   */
  integerKernelOps: readonly string[];
  /**
   * The operators that only move or select values. They run on integers if input and output share quantization
   * parameters.
   */
  dataMovementOps: readonly string[];
  /**
   * The operators that would be slow, or run in float, between a DQ and a Q. They are written directly on the quantized
   * tensor instead. Relu here means one that is not fused into a layer.
   */
  opsOnQuantizedValues: readonly string[];
  /** The data-movement operators that must lie between Q/DQ pairs in any graph that has int8 layers. */
  alwaysQuantizedOps: readonly string[];
  /** Whether the runtime has an integer ConvTranspose. */
  hasIntegerConvTranspose: boolean;
  /** Whether a Conv needs a Q/DQ pair on its output to run in integers, because the kernel cannot produce floats. */
  convNeedsOutputPair: boolean;
  /** Whether a Conv's kernel fuses the residual Add after it, so that only the Add's other input gets a Q/DQ pair. */
  fusesResidualAdd: boolean;
  /**
   * The operators, beyond `integerKernelOps`, that the runtime quantizes by itself when it finds them between a DQ and
   * a Q. If such a node must stay in float, an extra node has to separate it from the DQ.
   */
  implicitlyFusedOps: readonly string[];
  /**
   * Whether the kernels add the products of two adjacent input channels in a saturating int16, as on x64 CPUs without
   * VNNI.
   */
  hasSaturatingInt16Accumulation: boolean;
  /**
   * Whether layers with int8 activations fuse as readily as those with uint8. On x64 they fuse only after the runtime has
   * converted each Q/DQ pair to uint8, which a second reader or a node between Q and DQ prevents.
   */
  fusesSignedActivations: boolean;
  /** The way in which the runtime handles group-wise weights. */
  groupWiseSupport: GroupWiseSupport;
  /** Whether every quantized tensor must be int8 with zero point 0. */
  requiresSymmetricInt8: boolean;
  /** The type in which the biases of integer layers are stored. */
  biasType: 'int32' | 'float32';
  /** The rules that every node of a written model must pass. */
  rules: readonly NodeRule[];
  /** Whether a model's folder is laid out for transformers.js. */
  runsInBrowser: boolean;
}

/** How a runtime handles weights that have a scale for each group of input channels. */
type GroupWiseSupport =
  /** The runtime fuses a DequantizeLinear and a MatMul into a kernel that reads them directly. */
  | 'kernel'
  /** The runtime has that kernel, MatMulNBits, but not the fusion. So the kernel's own operator is written. */
  | 'operator'
  /** They are dequantized when the model loads. WebAssembly has a kernel, but it takes ten times as long as FP32. */
  | 'dequantized'
  /**
   * The runtime has not been tested with them. 8-bit weights are written as for a kernel, and 4-bit weights are
   * refused.
   */
  | 'untested'
  /** The runtime refuses them. */
  | 'none';

/**
 * The activation functions that the paper "Fusion-Aware QDQ Placement" fuses with the Conv before them, leaving out the
 * Q/DQ pair in between.
 */
export const PAPER_ACTIVATIONS: readonly string[] = ['Relu', 'LeakyRelu', 'Clip', 'HardSwish'];

const RESHAPE_AND_TRANSPOSE_OPS = ['Reshape', 'Flatten', 'Transpose', 'Squeeze', 'Unsqueeze'];
const AVERAGE_POOLS = ['AveragePool', 'GlobalAveragePool'];

/**
 * ONNX Runtime's CPU provider, on any CPU. Quantized weights are limited so that int16 accumulation cannot saturate on
 * a CPU without VNNI.
 */
const cpu: Target = {
  allowsInt8KernelRewrites: true,
  hasFusedNormAndGelu: true,
  qdqCoverage: 'layers',
  floatType: 'float32',
  hasIntegerEmbeddings: true,
  weightDequantization: 'cast',
  hasDynamicQuantization: true,
  hasAttentionKernels: true,
  hasDataDependentShapes: true,
  costs: VNNI_COSTS,
  defaultPrecision: 'auto',
  fusedActivations: ['Relu'],
  integerKernelOps: ['Add', 'Mul', 'Concat', 'Sigmoid', 'LeakyRelu', 'Relu', 'Clip', ...AVERAGE_POOLS],
  dataMovementOps: [
    ...RESHAPE_AND_TRANSPOSE_OPS,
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
  alwaysQuantizedOps: [],
  hasIntegerConvTranspose: false,
  convNeedsOutputPair: true,
  fusesResidualAdd: false,
  implicitlyFusedOps: ['Conv', 'ConvTranspose', 'Gemm', 'MatMul', 'Softmax', 'AveragePool'],
  hasSaturatingInt16Accumulation: true,
  fusesSignedActivations: false,
  groupWiseSupport: 'kernel',
  requiresSymmetricInt8: false,
  biasType: 'int32',
  rules: [],
  runsInBrowser: false,
};

/** OpenVINO. The other targets that do not use ONNX Runtime's CPU kernels start from this one. */
const openvino: Target = {
  ...cpu,
  allowsInt8KernelRewrites: false,
  hasFusedNormAndGelu: false,
  hasDynamicQuantization: false,
  hasAttentionKernels: false,
  hasDataDependentShapes: false,
  defaultPrecision: 'int8',
  fusedActivations: PAPER_ACTIVATIONS,
  integerKernelOps: ['Add', 'Concat', ...AVERAGE_POOLS],
  dataMovementOps: [...RESHAPE_AND_TRANSPOSE_OPS, 'MaxPool', 'Resize'],
  opsOnQuantizedValues: [],
  hasIntegerConvTranspose: true,
  convNeedsOutputPair: false,
  fusesResidualAdd: true,
  implicitlyFusedOps: [],
  groupWiseSupport: 'untested',
  biasType: 'float32',
};

/** The targets, by their value of `--target`. */
export const TARGETS: Record<Choice<'target'>, Target> = {
  cpu,
  'cpu-vnni': { ...cpu, hasSaturatingInt16Accumulation: false },
  // onnxruntime-web on WebAssembly.
  web: {
    ...cpu,
    costs: WEB_COSTS,
    hasAttentionKernels: false,
    hasDataDependentShapes: false,
    groupWiseSupport: 'dequantized',
    rules: BROWSER_RULES,
    runsInBrowser: true,
  },
  openvino,
  tensorrt: {
    ...openvino,
    integerKernelOps: ['Add', ...AVERAGE_POOLS],
    dataMovementOps: [],
    hasSaturatingInt16Accumulation: false,
    requiresSymmetricInt8: true,
    hasIntegerEmbeddings: false,
    weightDequantization: 'dequantize',
    groupWiseSupport: 'none',
    rules: TENSORRT_RULES,
  },
  // OpenCV's DNN module.
  opencv: {
    ...openvino,
    fusedActivations: ['Relu'],
    integerKernelOps: [],
    dataMovementOps: ['MaxPool'],
    hasIntegerConvTranspose: false,
    // OpenCV 5 takes any MaxPool after a DequantizeLinear for an int8 one, and fails unless a QuantizeLinear follows it.
    alwaysQuantizedOps: ['MaxPool'],
    fusesResidualAdd: false,
    hasIntegerEmbeddings: false,
    weightDequantization: 'dequantize',
    groupWiseSupport: 'none',
    rules: OPENCV_RULES,
  },
  // ONNX Runtime's WebGPU provider, where only the weights are quantized.
  webgpu: {
    ...openvino,
    hasFusedNormAndGelu: true,
    qdqCoverage: 'none',
    floatType: 'float16',
    hasIntegerEmbeddings: false,
    defaultPrecision: 'auto',
    groupWiseSupport: 'operator',
    rules: BROWSER_RULES,
    runsInBrowser: true,
  },
  // Qualcomm's NPUs (the HTP, through ONNX Runtime's QNN provider), which need every tensor quantized.
  qnn: {
    ...openvino,
    hasFusedNormAndGelu: true,
    qdqCoverage: 'all',
    defaultPrecision: 'auto',
    fusedActivations: ['Relu'],
    integerKernelOps: cpu.integerKernelOps,
    dataMovementOps: cpu.dataMovementOps,
    convNeedsOutputPair: true,
    fusesResidualAdd: false,
    hasSaturatingInt16Accumulation: false,
    biasType: 'int32',
  },
};

/**
 * The largest magnitude of the sum of two adjacent quantized weights, on a target with
 * `hasSaturatingInt16Accumulation`. With the largest uint8 activation, 128 × 255 = 32640 just fits an int16.
 */
export const MAX_ADJACENT_WEIGHT_SUM = 128;
