import { seenSize } from '../graph/dims.js';
import type { Layer } from '../graph/layer.js';
import { roundUp, sum } from '../support/math.js';
import { CHANNEL_MULTIPLES } from './channel-multiples.js';

/** The runtime's kernels, as far as they differ in cost. An "odd" one runs where the channels do not suit the fast one. */
export const KERNELS = [
  'integerConv',
  'integerPointwise',
  'integerOddConv',
  'integerDepthwise',
  'integerHelper',
  'integerOddDepthwise',
  'integerGrouped',
  'integerGemm',
  'dynamicGemm',
  'blockGemm',
  'integerArithmetic',
  'integerLookup',
  'integerClip',
  'integerCopy',
  'integerTranspose',
  'integerMaxPool',
  'integerAveragePool',
  'integerGlobalPool',
  'quantize',
  'dequantize',
  'floatConv',
  'floatPointwise',
  'floatFirstConv',
  'floatOddConv',
  'floatDepthwise',
  'floatGrouped',
  'floatConvTranspose',
  'floatGemm',
  'floatArithmetic',
  'floatClip',
  'floatSigmoid',
  'floatSilu',
  'floatCopy',
  'floatTranspose',
  'floatReorder',
  'floatPool',
  'floatGlobalPool',
  'floatResize',
  'floatNormalization',
] as const;

export type Kernel = (typeof KERNELS)[number];

/** What a kernel's time grows with. */
export interface Work {
  /** Windows that it sets up: its result's pixels, times its taps and its groups. */
  windows?: number;
  /** Values that it writes. */
  values: number;
  products?: number;
  /** Weights that it reads, or inputs that it copies first where it has to. */
  weights?: number;
}

/** Nanoseconds for one call, and for each unit of `Work` in the order of `unitsOf`. */
export type Rates = readonly number[];

export interface CostTable {
  /** Float Convs work on blocks of this many channels. */
  floatBlock: number;
  /** A float Conv's kernel takes in the HardSwish after it. */
  fusesHardSwish: boolean;
  rates: Record<Kernel, Rates>;
}

export function unitsOf({ windows = 0, values, products = 0, weights = 0 }: Work): number[] {
  return [1, windows, values, products, weights];
}

export function priceOf({ rates }: CostTable, kernel: Kernel, work: Work | number): number {
  return sum(unitsOf(typeof work === 'number' ? { values: work } : work).map((units, i) => units * rates[kernel][i]));
}

export interface ConvSizes {
  inputs: number;
  outputs: number;
  groups: number;
  taps: number;
  /** Of the result, over the whole batch. */
  pixels: number;
  /** Float Convs have their fast kernels on two spatial axes only. */
  planar: boolean;
  dilated?: boolean;
}

function workOf({ inputs, outputs, groups, taps, pixels }: ConvSizes, calls = 1): Work {
  const weights = (outputs * inputs * taps) / groups;
  return { windows: pixels * taps * calls, values: pixels * outputs, products: pixels * weights, weights };
}

export function integerConvKernel(conv: ConvSizes): [Kernel, Work] {
  const { inputs, outputs, groups, taps } = conv;
  const { input, output, leastOutput, depthwise } = CHANNEL_MULTIPLES;
  if (groups > 1 && inputs === groups && outputs === groups) {
    if (groups % depthwise) return ['integerOddDepthwise', workOf(conv)];
    return [taps > 1 ? 'integerDepthwise' : 'integerHelper', workOf(conv)];
  }
  if (groups > 1)
    return ['integerGrouped', workOf({ ...conv, outputs: groups * roundUp(outputs / groups, leastOutput) }, groups)];
  const blocked = workOf({ ...conv, outputs: roundUp(outputs, leastOutput) });
  // The odd kernel copies each row of a window at once, which had three taps in the trials, or else tap by tap.
  const windows = conv.pixels * taps * (conv.dilated ? 3 : 1);
  if (inputs % input || outputs % output || outputs < leastOutput)
    return ['integerOddConv', { ...blocked, windows, weights: conv.pixels * inputs * taps }];
  return [taps > 1 ? 'integerConv' : 'integerPointwise', blocked];
}

export function floatConvKernel(conv: ConvSizes, block: number): [Kernel, Work] {
  const { inputs, outputs, groups, taps, planar } = conv;
  const blocked = planar && (inputs % 4 === 0 || inputs < block || block === 1);
  if (groups > 1 && inputs === groups && outputs === groups && planar && (inputs % 4 === 0 || block === 1)) {
    const channels = roundUp(groups, block);
    return ['floatDepthwise', workOf({ ...conv, inputs: channels, outputs: channels, groups: channels })];
  }
  const unrolled = { ...workOf(conv, groups), weights: conv.pixels * inputs * taps };
  if (groups > 1)
    return blocked && block > 1 && (inputs / groups) % block === 0 && (outputs / groups) % block === 0
      ? ['floatConv', workOf(conv)]
      : ['floatGrouped', unrolled];
  if (!blocked) return ['floatOddConv', { ...unrolled, weights: taps > 1 ? unrolled.weights : 0 }];
  if (inputs < Math.max(block, 4)) return ['floatFirstConv', workOf({ ...conv, outputs: roundUp(outputs, block) })];
  const work = workOf({ ...conv, inputs: roundUp(inputs, block), outputs: roundUp(outputs, block) });
  return [taps > 1 ? 'floatConv' : 'floatPointwise', work];
}

export function gemmWork(rows: number, inputs: number, outputs: number): Work {
  const weights = inputs * outputs;
  return { windows: rows * inputs, values: rows * outputs, products: rows * weights, weights };
}

export function integerConvCost(costs: CostTable, conv: ConvSizes): number {
  return priceOf(costs, ...integerConvKernel(conv));
}

/** As seen on one sample. */
export function convSizesOf({ node, weight, outputs, groups, groupInputs, taps }: Layer): ConvSizes {
  return {
    inputs: groups * groupInputs,
    outputs,
    groups,
    taps,
    pixels: seenSize(node.output) / outputs,
    planar: weight.dims.length === 4,
    dilated: taps > 1 && Number(node.ints('dilations')?.at(-1)) > 1,
  };
}
