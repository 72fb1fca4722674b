import { allNumbers, normalizeAxis } from '../graph/dims.js';
import { parseEinsum } from '../graph/einsum.js';
import {
  type InferredDim,
  multiplyDims,
  type RuleContext,
  type ShapeRule,
  shareRule,
  unknownDims,
} from './rule-context.js';

/** One spatial axis of a Conv, a pool or a ConvTranspose. */
interface Axis {
  size: InferredDim;
  /** How many pixels a window spans. */
  reach: number;
  stride: number;
  padding: number;
}

function axesOf(call: RuleContext, kernel: readonly number[]): Axis[] {
  const { node } = call;
  const pads = node.text('auto_pad', '') === 'VALID' ? undefined : node.ints('pads');
  return kernel.map((taps, axis) => ({
    size: call.dims()?.[axis + 2] ?? null,
    reach: (taps - 1) * (node.ints('dilations')?.[axis] ?? 1) + 1,
    stride: node.ints('strides')?.[axis] ?? 1,
    padding: (pads?.[axis] ?? 0) + (pads?.[axis + kernel.length] ?? 0),
  }));
}

const padsItself = ({ node }: RuleContext): boolean => node.text('auto_pad', '').startsWith('SAME');

function windowCounts(call: RuleContext, kernel: readonly number[]): InferredDim[] {
  const { node, symbols } = call;
  const pads = node.ints('pads');
  return axesOf(call, kernel).map(({ size, reach, stride, padding }, axis) => {
    if (padsItself(call)) {
      // The runtime's pools leave the dilation out when they work out their padding.
      if (node.type !== 'Conv' && reach !== kernel[axis]) return null;
      return symbols.divide(symbols.add(size, stride - 1), stride);
    }
    if (typeof size === 'number' && size + padding < reach) return null;
    if (!node.number('ceil_mode', 0) || stride === 1)
      return symbols.divide(symbols.add(size, padding - reach + stride), stride);
    if (typeof size !== 'number') return null;
    // Runtimes differ on a last window that starts in the padding.
    const count = Math.ceil((size + padding - reach) / stride) + 1;
    return (count - 1) * stride < size + (pads?.[axis] ?? 0) ? count : null;
  });
}

const conv: ShapeRule = (call) => {
  const weight = call.dims(1);
  const kernel = weight?.slice(2) ?? call.node.ints('kernel_shape');
  if (!allNumbers(kernel)) return { dims: unknownDims(weight?.length) };
  return { dims: [call.dims()?.[0] ?? null, weight?.[0] ?? null, ...windowCounts(call, kernel)] };
};

const convTranspose: ShapeRule = (call) => {
  const { node, symbols } = call;
  const weight = call.dims(1);
  if (!allNumbers(weight)) return { dims: unknownDims(weight?.length) };
  const kernel = weight.slice(2);
  const map = axesOf(call, kernel).map(({ size, reach, stride, padding }, axis) => {
    const extra = node.ints('output_padding')?.[axis] ?? 0;
    if (padsItself(call)) return reach >= stride && !extra ? multiplyDims([size, stride]) : null;
    return symbols.add(multiplyDims([size, stride]), reach + extra - stride - padding);
  });
  const asked = node.ints('output_shape')?.slice(-kernel.length);
  return { dims: [call.dims()?.[0] ?? null, weight[1] * node.number('group', 1), ...(asked ?? map)] };
};

const pool: ShapeRule = (call) => {
  const [batch = null, channels = null] = call.dims() ?? [];
  const dims = [batch, channels, ...windowCounts(call, call.node.ints('kernel_shape') ?? [])];
  return [{ dims }, { dims, type: 'int64' }];
};

const resize: ShapeRule = (call) => {
  const { node } = call;
  const from = call.dims();
  const axes = node.ints('axes')?.map((axis) => normalizeAxis(axis, from?.length ?? 0));
  const crops = node.text('coordinate_transformation_mode', '').startsWith('tf_crop');
  const keepsRatio = node.text('keep_aspect_ratio_policy', 'stretch') !== 'stretch';
  const resized = (size: InferredDim, at: number): InferredDim => {
    if (node.inputs[3]) return keepsRatio ? null : (call.contents(3)?.[at] ?? null);
    const scale = call.contents(2)?.[at];
    if (typeof scale !== 'number' || crops) return null;
    if (typeof size === 'number') return Math.floor(Math.fround(size * scale));
    return Number.isInteger(scale) ? multiplyDims([size, scale]) : call.symbols.symbolFor('resize', size, scale);
  };
  return {
    dims: from?.map((size, axis) =>
      axes?.includes(axis) === false ? size : resized(size, axes?.indexOf(axis) ?? axis),
    ),
  };
};

const matMul: ShapeRule = (call) => {
  const a = call.dims(0);
  const b = call.dims(1);
  if (!a || !b) return {};
  const columns = b.length > 1 ? b.slice(-1) : [];
  return { dims: call.broadcast([a.slice(0, -2), b.slice(0, -2)])?.concat(a.slice(-2, -1), columns) };
};

const einsum: ShapeRule = (call) => {
  const equation = parseEinsum(
    call.node,
    call.inputs.map(({ dims }) => dims?.length),
  );
  const sizeFor = (label: string): InferredDim =>
    (equation?.inputs ?? []).reduce<InferredDim>(
      (size, labels, input) =>
        labels.includes(label) ? call.symbols.broadcast(size, call.dims(input)?.[labels.indexOf(label)] ?? null) : size,
      1,
    );
  return { dims: equation?.output.map(sizeFor) };
};

const recurrent: ShapeRule = (call) => {
  const { node } = call;
  const [first = null, second = null] = call.dims() ?? [];
  const directions = node.text('direction', 'forward') === 'bidirectional' ? 2 : 1;
  const hidden = call.dims(2)?.[2] ?? null;
  const batchFirst = node.number('layout', 0) === 1;
  const state = { dims: batchFirst ? [first, directions, hidden] : [directions, second, hidden] };
  const steps = batchFirst ? [first, second, directions, hidden] : [first, directions, second, hidden];
  return [{ dims: steps }, state, state];
};

/** In the form that has its heads joined, and a KV cache. */
const attention: ShapeRule = (call) => {
  const [queries, keys, values] = [0, 4, 5].map((index) => call.dims(index));
  if (queries?.length !== 3 || !keys || !values) return undefined;
  const length = call.symbols.add(keys[2], call.dims(1)?.[1] ?? null);
  const width = multiplyDims([call.node.number('q_num_heads', 0), values[3]]);
  return [queries.with(2, width), keys.with(2, length), values.with(2, length)].map((dims) => ({ dims }));
};

export const LAYER_RULES: Record<string, ShapeRule> = {
  Conv: conv,
  ConvTranspose: convTranspose,
  ...shareRule('AveragePool LpPool MaxPool', pool),
  ...shareRule('GlobalAveragePool GlobalLpPool GlobalMaxPool', (call) => ({
    dims: call.dims()?.map((size, axis) => (axis < 2 ? size : 1)),
  })),
  Resize: resize,
  GridSample: (call) => {
    const map = call.dims(1)?.slice(1, -1);
    return { dims: map && [call.dims()?.[0] ?? null, call.dims()?.[1] ?? null, ...map] };
  },
  RoiAlign: (call) => {
    const map = ['output_height', 'output_width'].map((name) => call.node.number(name, 1));
    return { dims: [call.dims(1)?.[0] ?? null, call.dims()?.[1] ?? null, ...map] };
  },
  MatMul: matMul,
  Gemm: (call) => ({
    dims: [
      call.dims(0)?.[call.node.number('transA', 0)] ?? null,
      call.dims(1)?.[1 - call.node.number('transB', 0)] ?? null,
    ],
  }),
  Einsum: einsum,
  Attention: attention,
  ...shareRule('GRU LSTM RNN', recurrent),
};
