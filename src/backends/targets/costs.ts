import { roundUp, sum } from '../../common/math.js';
import { sampleElementCount } from '../../ir/graph/dims.js';
import type { Layer } from '../../ir/graph/layer.js';
import { CHANNEL_MULTIPLES } from './channel-multiples.js';
import { VNNI_COSTS } from './vnni-costs.js';

/** The runtime's kernels, as far as they differ in cost. An "odd" one runs where the channels do not suit the fast one. */
export type Kernel = keyof typeof VNNI_COSTS.rates;
export const KERNELS = Object.keys(VNNI_COSTS.rates) as Kernel[];

/** What a kernel's time grows with. */
export interface KernelWork {
  /** Windows that it sets up: its result's pixels, times its taps and its groups. */
  windows?: number;
  /** Values that it writes. */
  values: number;
  products?: number;
  /** Weights that it reads, or inputs that it copies first where it has to. */
  weights?: number;
  /** Work at the ends of rows: products that reach into the padding, or rows that are copied one by one. */
  borders?: number;
  /** A float Conv works on four blocks of outputs at once. These are the products of a block that is left over alone. */
  leftoverProducts?: number;
}

/** Nanoseconds for one call, and for each unit of `Work` in the order of `unitsOf`. A missing one is 0. */
export type KernelRates = readonly number[];

export interface CostModel {
  /** Float Convs work on blocks of this many channels. */
  floatBlock: number;
  /** A float Conv's kernel takes in the HardSwish after it. */
  fusesHardSwish: boolean;
  rates: Record<Kernel, KernelRates>;
}

export function listWorkUnits({
  windows = 0,
  values,
  products = 0,
  weights = 0,
  borders = 0,
  leftoverProducts: alone = 0,
}: KernelWork): number[] {
  return [1, windows, values, products, weights, borders, alone];
}

export function estimateKernelTime({ rates }: CostModel, kernel: Kernel, work: KernelWork | number): number {
  const units = listWorkUnits(typeof work === 'number' ? { values: work } : work);
  return sum(rates[kernel].map((rate, at) => rate * units[at]));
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
  /** The share of the result's columns whose windows reach into the padding. */
  border?: number;
}

function workOf({ inputs, outputs, groups, taps, pixels, border = 0 }: ConvSizes, calls = 1): KernelWork {
  const weights = (outputs * inputs * taps) / groups;
  const products = pixels * weights;
  return { windows: pixels * taps * calls, values: pixels * outputs, products, weights, borders: border * products };
}

export function selectIntegerConvKernel(conv: ConvSizes): [Kernel, KernelWork] {
  const { inputs, outputs, groups, taps } = conv;
  const { input, output, outputBlock: leastOutput, depthwise } = CHANNEL_MULTIPLES;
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

function inBlocks(conv: ConvSizes, block: number): KernelWork {
  const work = workOf(conv);
  const blocks = conv.outputs / conv.groups / block;
  return { ...work, leftoverProducts: blocks % 4 === 1 ? Number(work.products) / blocks : 0 };
}

export function selectFloatConvKernel(conv: ConvSizes, block: number): [Kernel, KernelWork] {
  const { inputs, outputs, groups, taps, planar } = conv;
  const blocked = planar && (inputs % 4 === 0 || inputs < block || block === 1);
  if (groups > 1 && inputs === groups && outputs === groups && planar && (inputs % 4 === 0 || block === 1)) {
    const channels = roundUp(groups, block);
    return ['floatDepthwise', workOf({ ...conv, inputs: channels, outputs: channels, groups: channels })];
  }
  const copied = conv.pixels * inputs * taps;
  const unrolled = { ...workOf(conv, groups), weights: copied, borders: copied / Math.sqrt(conv.pixels || 1) };
  if (groups > 1)
    return blocked && block > 1 && (inputs / groups) % block === 0 && (outputs / groups) % block === 0
      ? ['floatConv', inBlocks(conv, block)]
      : ['floatGrouped', unrolled];
  if (!blocked) return ['floatOddConv', taps > 1 ? unrolled : { ...unrolled, weights: 0, borders: 0 }];
  if (inputs < Math.max(block, 4)) return ['floatFirstConv', workOf({ ...conv, outputs: roundUp(outputs, block) })];
  const work = inBlocks({ ...conv, inputs: roundUp(inputs, block), outputs: roundUp(outputs, block) }, block);
  return [taps > 1 ? 'floatConv' : 'floatPointwise', work];
}

export function computeGemmWork(rows: number, inputs: number, outputs: number): KernelWork {
  const weights = inputs * outputs;
  return { windows: rows * inputs, values: rows * outputs, products: rows * weights, weights };
}

export function estimateIntegerConvTime(costs: CostModel, conv: ConvSizes): number {
  return estimateKernelTime(costs, ...selectIntegerConvKernel(conv));
}

/** As seen on one sample. */
export function getConvSizes({ node, weight, outputs, groups, groupInputs, taps }: Layer): ConvSizes {
  const reach = ((weight.dims.at(-1) ?? 1) - 1) * (node.ints('dilations')?.at(-1) ?? 1);
  return {
    inputs: groups * groupInputs,
    outputs,
    groups,
    taps,
    pixels: sampleElementCount(node.output) / outputs,
    planar: weight.dims.length === 4,
    border: Math.min(1, reach / (node.input.sampleDims?.at(-1) || 1)),
    dilated: taps > 1 && Number(node.ints('dilations')?.at(-1)) > 1,
  };
}
