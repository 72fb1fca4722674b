/**
 * The cost model, which predicts the time of an ONNX Runtime kernel without running it.
 *
 * A kernel's time is linear in a few measures of its *work*, such as the values that it writes and its multiply-adds.
 * Each machine has its own *rates*: the nanoseconds per unit of each measure. This file also predicts which kernel the
 * runtime picks for a Conv. A Conv's *window* is the patch of input that one output pixel reads, and its
 * `kernelPositions` are the number of pixels in that patch: 9 for a 3×3 Conv. Except in `kernelPositions` and a Conv's
 * kernel width, *kernel* means the routine that runs an operator.
 */

import { roundUp, sum } from '../../common/math.js';
import { observedElementCount } from '../../ir/graph/dims.js';
import type { Layer } from '../../ir/graph/layer.js';
import { FAST_INT8_CONV_CHANNELS } from './channel-multiples.js';

/**
 * The kernels that differ in cost. Their names are keys of the device files that `kenosis tune` writes, so they must
 * not change.
 */
export const KERNELS = [
  // Int8 weighted layers. An "odd" kernel is the slower, general one, for channel counts that do not suit the fast one.
  'integerConv', // A dense Conv larger than 1×1.
  'integerPointwise', // A dense 1×1 Conv.
  'integerOddConv',
  'integerDepthwise', // A depthwise Conv larger than 1×1.
  'integerHelper', // A 1×1 depthwise Conv, which Kenosis inserts to run a per-channel Mul and Add in int8.
  'integerOddDepthwise',
  'integerGrouped', // A grouped Conv that is not depthwise.
  'integerGemm', // A Gemm or MatMul with static quantization.
  'dynamicGemm', // A MatMul with dynamic quantization.
  'blockGemm', // A MatMul with group-wise weights.

  // Other int8 operators.
  'integerArithmetic', // An elementwise operator with two inputs.
  'integerLookup', // An activation that is computed by a lookup table, such as Sigmoid.
  'integerClip', // Relu or Clip.
  'integerCopy', // An operator that only moves data.
  'integerTranspose',
  'integerMaxPool',
  'integerAveragePool',
  'integerGlobalPool',

  // QuantizeLinear and DequantizeLinear.
  'quantize',
  'dequantize',

  // Float weighted layers. The fast Convs use the NCHWc layout, in which channels are stored in blocks.
  'floatConv', // A Conv larger than 1×1, or a grouped one, in NCHWc.
  'floatPointwise', // A dense 1×1 Conv in NCHWc.
  'floatFirstConv', // A Conv with very few input channels, such as RGB. It reads NCHW and writes NCHWc.
  'floatOddConv', // A dense Conv that cannot use NCHWc, and runs as im2col and a matrix product.
  'floatDepthwise',
  'floatGrouped', // A grouped Conv that cannot use NCHWc.
  'floatConvTranspose',
  'floatGemm',

  // Other float operators.
  'floatArithmetic', // An elementwise operator such as Add or Mul.
  'floatClip', // A piecewise linear activation, such as Relu.
  'floatSigmoid',
  'floatSilu',
  'floatCopy', // An operator that only moves data.
  'floatTranspose',
  'floatReorder', // A conversion between NCHW and NCHWc.
  'floatPool',
  'floatGlobalPool',
  'floatResize',
  'floatNormalization',
] as const;

export type Kernel = (typeof KERNELS)[number];

/** The measures of work that a kernel's time grows with. One that is absent is 0. */
export interface KernelWork {
  /**
   * The work of preparing the input before multiplying. For a Conv it is the number of input pixels addressed: output
   * pixels × kernel positions, times the groups if the kernel handles each group separately. For a Gemm it is the
   * number of input values packed: rows × input channels.
   */
  inputPositions?: number;
  /** The number of values that the kernel writes. */
  outputValues: number;
  /** The number of multiply-adds. */
  multiplyAdds?: number;
  /**
   * The number of weights that the kernel reads. For a kernel that uses im2col, the number of input values that it
   * copies instead.
   */
  weightsOrCopiedValues?: number;
  /**
   * The extra work at the ends of image rows: multiply-adds that reach into the padding, or row segments that im2col
   * copies.
   */
  rowEndWork?: number;
  /**
   * A float Conv in NCHWc computes four blocks of output channels at a time. If exactly one block is left over, it runs
   * less efficiently, and this is its number of multiply-adds.
   */
  loneBlockMultiplyAdds?: number;
}

/**
 * A kernel's rates, in nanoseconds: per call, and then per unit of each field of `KernelWork`, in the order of their
 * declaration. Missing entries at the end are 0. It is a list because device files store it so.
 */
export type KernelRates = readonly number[];

/** The performance of one machine and runtime. */
export interface CostModel {
  /**
   * The number of channels in a block of the NCHWc layout that float Convs use. It is 1 if the runtime has no such
   * layout.
   */
  floatBlock: number;
  /** Whether a float Conv's kernel fuses the HardSwish after it. */
  fusesHardSwish: boolean;
  /** The number that a dense int8 Conv's output channels must be a multiple of, for it to get the fast kernel. */
  convOutputMultiple: number;
  rates: Record<Kernel, KernelRates>;
}

/** Lists the amounts of work in the order of `KernelRates`, starting with the one call. */
export function listWorkUnits(work: KernelWork): number[] {
  const {
    inputPositions = 0,
    outputValues,
    multiplyAdds = 0,
    weightsOrCopiedValues = 0,
    rowEndWork = 0,
    loneBlockMultiplyAdds = 0,
  } = work;
  const calls = 1;
  return [calls, inputPositions, outputValues, multiplyAdds, weightsOrCopiedValues, rowEndWork, loneBlockMultiplyAdds];
}

/**
 * Returns a kernel's predicted time, in nanoseconds. A plain number as `work` is the count of values that it writes.
 */
export function estimateKernelTime({ rates }: CostModel, kernel: Kernel, work: KernelWork | number): number {
  const units = listWorkUnits(typeof work === 'number' ? { outputValues: work } : work);
  return sum(rates[kernel].map((rate, index) => rate * units[index]));
}

/** The sizes of a Conv that its time depends on. */
export interface ConvSizes {
  /** The number of input channels, over all groups. */
  inputChannels: number;
  /** The number of output channels, over all groups. */
  outputChannels: number;
  groups: number;
  kernelPositions: number;
  /** The number of output positions, over the whole batch. */
  outputPixels: number;
  /** Whether the Conv is 2-D. Only 2-D Convs have fast float kernels. */
  is2d: boolean;
  /** Whether it has three or more spatial axes. */
  isVolumetric?: boolean;
  isDilated?: boolean;
  /** The fraction of the output's columns whose windows reach into the padding. */
  paddedColumnFraction?: number;
}

/** A kernel, and the work that it does for one node. */
type KernelChoice = [kernel: Kernel, work: KernelWork];

/**
 * The window width at which the rates of `integerOddConv` were fitted. That kernel needs one copy for each row of a
 * window, but one for each pixel if the Conv is dilated. So dilation multiplies its `inputPositions` by this.
 */
const ASSUMED_KERNEL_WIDTH = 3;
/**
 * An int8 Conv with three or more spatial axes finds each input position with a general loop, which takes about this many
 * times as long as that for one or two axes.
 */
const VOLUMETRIC_POSITION_FACTOR = 12;
/** A float Conv with so many axes copies its input as slowly as if each row had only this many values. */
const VOLUMETRIC_ROW_LENGTH = 8;
/** A float Conv in NCHWc computes this many blocks of output channels together. */
const OUTPUT_BLOCKS_PER_SET = 4;
/** A float tensor can be converted to NCHWc only if its channel count is a multiple of this. */
const NCHWC_CHANNEL_MULTIPLE = 4;

function isDepthwiseConv({ inputChannels, outputChannels, groups }: ConvSizes): boolean {
  return groups > 1 && inputChannels === groups && outputChannels === groups;
}

/**
 * Returns the work of a Conv. `windowPasses` is the number of times that the kernel sets up each window: once, or once
 * per group.
 */
function computeConvWork(
  { inputChannels, outputChannels, groups, kernelPositions, outputPixels, paddedColumnFraction = 0 }: ConvSizes,
  windowPasses = 1,
): KernelWork {
  const weightCount = (outputChannels * inputChannels * kernelPositions) / groups;
  const multiplyAdds = outputPixels * weightCount;
  return {
    inputPositions: outputPixels * kernelPositions * windowPasses,
    outputValues: outputPixels * outputChannels,
    multiplyAdds,
    weightsOrCopiedValues: weightCount,
    rowEndWork: paddedColumnFraction * multiplyAdds,
  };
}

/** Predicts the kernel that runs an int8 Conv, and its work. */
export function selectIntegerConvKernel(
  conv: ConvSizes,
  { convOutputMultiple }: Pick<CostModel, 'convOutputMultiple'>,
): KernelChoice {
  const { inputChannels, outputChannels, groups, kernelPositions, outputPixels } = conv;
  if (isDepthwiseConv(conv)) {
    if (groups % FAST_INT8_CONV_CHANNELS.depthwiseMultiple !== 0) return ['integerOddDepthwise', computeConvWork(conv)];
    return [kernelPositions > 1 ? 'integerDepthwise' : 'integerHelper', computeConvWork(conv)];
  }

  // The other kernels compute whole tiles of output channels, so a partial tile costs as much as a full one.
  const { outputTileSize } = FAST_INT8_CONV_CHANNELS;
  if (groups > 1) {
    const paddedOutputChannels = groups * roundUp(outputChannels / groups, outputTileSize);
    return ['integerGrouped', computeConvWork({ ...conv, outputChannels: paddedOutputChannels }, groups)];
  }
  const work = computeConvWork({ ...conv, outputChannels: roundUp(outputChannels, outputTileSize) });
  const suitsFastKernel =
    inputChannels % FAST_INT8_CONV_CHANNELS.inputMultiple === 0 &&
    outputChannels % convOutputMultiple === 0 &&
    outputChannels >= outputTileSize;
  if (suitsFastKernel) return [kernelPositions > 1 ? 'integerConv' : 'integerPointwise', work];

  const inputPositions = outputPixels * kernelPositions * (conv.isDilated ? ASSUMED_KERNEL_WIDTH : 1);
  const copiedValues = outputPixels * inputChannels * kernelPositions;
  return ['integerOddConv', { ...work, inputPositions, weightsOrCopiedValues: copiedValues }];
}

/** Returns the work of a float Conv in the NCHWc layout, with `blockSize` channels in a block. */
function computeNchwcWork(conv: ConvSizes, blockSize: number): KernelWork {
  const work = computeConvWork(conv);
  const outputBlocks = conv.outputChannels / conv.groups / blockSize;
  const hasLoneBlock = outputBlocks % OUTPUT_BLOCKS_PER_SET === 1;
  return { ...work, loneBlockMultiplyAdds: hasLoneBlock ? Number(work.multiplyAdds) / outputBlocks : 0 };
}

/**
 * Returns the work of a float Conv that copies its input with im2col, and then runs a matrix product for each group.
 */
function computeIm2colWork(conv: ConvSizes): KernelWork {
  const copiedValues = conv.outputPixels * conv.inputChannels * conv.kernelPositions;
  // The copying goes row by row, and the image is taken to be square.
  const rowLength = conv.isVolumetric ? VOLUMETRIC_ROW_LENGTH : Math.sqrt(conv.outputPixels || 1);
  return {
    ...computeConvWork(conv, conv.groups),
    weightsOrCopiedValues: copiedValues,
    rowEndWork: copiedValues / rowLength,
  };
}

/** Predicts the kernel that runs a float Conv, and its work. `blockSize` is the cost model's `floatBlock`. */
export function selectFloatConvKernel(conv: ConvSizes, blockSize: number): KernelChoice {
  const { inputChannels, outputChannels, groups, kernelPositions, is2d } = conv;
  const hasSuitableChannels = inputChannels % NCHWC_CHANNEL_MULTIPLE === 0 || blockSize === 1;
  if (isDepthwiseConv(conv) && is2d && hasSuitableChannels) {
    const channels = roundUp(groups, blockSize);
    return [
      'floatDepthwise',
      computeConvWork({ ...conv, inputChannels: channels, outputChannels: channels, groups: channels }),
    ];
  }

  const hasFastKernel = is2d && (hasSuitableChannels || inputChannels < blockSize);
  if (groups > 1) {
    const groupsFillBlocks =
      blockSize > 1 && (inputChannels / groups) % blockSize === 0 && (outputChannels / groups) % blockSize === 0;
    return hasFastKernel && groupsFillBlocks
      ? ['floatConv', computeNchwcWork(conv, blockSize)]
      : ['floatGrouped', computeIm2colWork(conv)];
  }
  if (!hasFastKernel) {
    const work = computeIm2colWork(conv);
    // A 1×1 Conv is already a matrix product, and copies nothing.
    return ['floatOddConv', kernelPositions > 1 ? work : { ...work, weightsOrCopiedValues: 0, rowEndWork: 0 }];
  }

  const paddedOutputChannels = roundUp(outputChannels, blockSize);
  if (inputChannels < Math.max(blockSize, NCHWC_CHANNEL_MULTIPLE))
    return ['floatFirstConv', computeConvWork({ ...conv, outputChannels: paddedOutputChannels })];
  const work = computeNchwcWork(
    { ...conv, inputChannels: roundUp(inputChannels, blockSize), outputChannels: paddedOutputChannels },
    blockSize,
  );
  return [kernelPositions > 1 ? 'floatConv' : 'floatPointwise', work];
}

/** Returns the work of multiplying a [rowCount, inputChannels] matrix by [inputChannels, outputChannels] weights. */
export function computeGemmWork(rowCount: number, inputChannels: number, outputChannels: number): KernelWork {
  const weightCount = inputChannels * outputChannels;
  return {
    inputPositions: rowCount * inputChannels,
    outputValues: rowCount * outputChannels,
    multiplyAdds: rowCount * weightCount,
    weightsOrCopiedValues: weightCount,
  };
}

/** Returns the predicted time of an int8 Conv, in nanoseconds. */
export function estimateIntegerConvTime(costs: CostModel, conv: ConvSizes): number {
  const [kernel, work] = selectIntegerConvKernel(conv, costs);
  const inputPositions = (work.inputPositions ?? 0) * (conv.isVolumetric ? VOLUMETRIC_POSITION_FACTOR : 1);
  return estimateKernelTime(costs, kernel, { ...work, inputPositions });
}

/** Returns the sizes of a Conv layer, at the input size of the sample on which the graph's shapes were recorded. */
export function getConvSizes({
  node,
  weight,
  outputChannels,
  groups,
  inputChannelsPerGroup,
  kernelPositions,
}: Layer): ConvSizes {
  const kernelWidth = weight.dims.at(-1) ?? 1;
  const dilation = node.ints('dilations')?.at(-1) ?? 1;
  const paddedColumnCount = (kernelWidth - 1) * dilation;
  const inputWidth = node.input.observedDims?.at(-1) || 1;
  return {
    inputChannels: groups * inputChannelsPerGroup,
    outputChannels,
    groups,
    kernelPositions,
    outputPixels: observedElementCount(node.output) / outputChannels,
    is2d: weight.dims.length === 4,
    isVolumetric: weight.dims.length > 4,
    paddedColumnFraction: Math.min(1, paddedColumnCount / inputWidth),
    isDilated: kernelPositions > 1 && dilation > 1,
  };
}
