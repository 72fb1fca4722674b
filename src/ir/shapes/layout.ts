import { allNumbers, divideDims, normalizeAxis } from '../graph/dims.js';
import { Tensor } from '../graph/tensor.js';
import {
  type InferredDim,
  multiplyDims,
  type RuleContext,
  type ShapeRule,
  shareRule,
  type TensorFacts,
  unknownDims,
} from './rule-context.js';

/** Exporters write "to the end" as the largest int32 or int64. */
export const SLICE_TO_END = 2 ** 31 - 1;

/** Elements are followed only while the tensor is a scalar or a vector. */
function carrying(call: RuleContext, dims: readonly InferredDim[] | undefined): TensorFacts {
  return { dims, contents: dims && dims.length <= 1 ? call.contents() : undefined };
}

const reshape: ShapeRule = (call) => {
  const from = call.dims();
  const copies = !call.node.number('allowzero', 0);
  const target = call.elements(1)?.map((size, axis) => (size === 0 && copies ? (from?.[axis] ?? null) : size));
  if (!target?.includes(-1)) return carrying(call, target);
  const whole = from ? multiplyDims(from) : null;
  const others = multiplyDims(target.filter((size) => size !== -1));
  return carrying(call, target.with(target.indexOf(-1), call.symbols.divide(whole, others)));
};

const squeeze: ShapeRule = (call) => {
  const dims = call.dims();
  const axes = dims && call.axes(1, dims.length);
  if (axes?.length)
    return carrying(
      call,
      dims?.filter((_, axis) => !axes.includes(axis)),
    );
  // With no axes it drops every size that happens to be 1, so even the rank depends on the symbols.
  return axes && allNumbers(dims)
    ? carrying(
        call,
        dims.filter((size) => size !== 1),
      )
    : {};
};

const unsqueeze: ShapeRule = (call) => {
  const dims = call.dims()?.slice();
  const axes = dims && call.axes(1, dims.length + (call.numbers(1)?.length ?? 0));
  for (const axis of axes?.toSorted((a, b) => a - b) ?? []) dims?.splice(axis, 0, 1);
  return axes ? carrying(call, dims) : {};
};

const concat: ShapeRule = (call) => {
  const all = call.inputs.map(({ dims }) => dims);
  const known = all.filter((dims) => dims !== undefined);
  const joined = normalizeAxis(call.node.number('axis', 0), known[0]?.length ?? 0);
  const dims = known[0]?.map((first, axis) =>
    axis === joined
      ? all.reduce<InferredDim>((total, part) => call.symbols.add(total, part?.[axis] ?? null), 0)
      : (known.map((part) => part[axis]).find((size) => typeof size === 'number') ?? first),
  );
  const parts =
    dims?.length === 1 && unknownDims(dims[0]) ? call.inputs.map((_, index) => call.elements(index)) : [undefined];
  return { dims, contents: parts.every((part) => part !== undefined) ? parts.flat() : undefined };
};

/** The first index that a Slice takes from an axis of this size, and how many it takes. */
export function resolveSlice(size: number, start: number, end: number, step: number): { first: number; count: number } {
  const highest = step > 0 ? size : size - 1;
  const first = Math.max(0, Math.min(highest, normalizeAxis(start, size)));
  const last = Math.max(step > 0 ? 0 : -1, Math.min(highest, normalizeAxis(end, size)));
  return { first, count: size ? Math.max(0, Math.ceil((last - first) / step)) : 0 };
}

const slice: ShapeRule = (call) => {
  const from = call.dims();
  if (!from) return {};
  const starts = call.elements(1);
  const axes = call.node.inputs[3] ? call.axes(3, from.length) : starts?.map((_, axis) => axis);
  if (!axes) return { dims: unknownDims(from.length) };
  const dims = [...from];
  let contents: InferredDim[] | undefined;
  for (const [i, axis] of axes.entries()) {
    const size = from[axis];
    const start = starts?.[i] ?? null;
    const end = call.contents(2)?.[i] ?? null;
    const step = call.node.inputs[4] ? (call.contents(4)?.[i] ?? null) : 1;
    const bounds = [size, start, end, step];
    if (allNumbers(bounds)) {
      const { first, count } = resolveSlice(bounds[0], bounds[1], bounds[2], bounds[3]);
      const elements = call.contents();
      dims[axis] = count;
      contents = elements && Array.from({ length: count }, (_, k) => elements[first + k * bounds[3]]);
    } else {
      const whole = start === 0 && step === 1 && (end === size || Number(end) >= SLICE_TO_END);
      dims[axis] = whole ? size : call.symbols.symbolFor('slice', ...bounds);
    }
  }
  return { dims, contents };
};

const split: ShapeRule = (call) => {
  const dims = call.dims();
  const axis = call.axis(0);
  const count = call.node.outputs.length;
  const size = dims?.[axis] ?? null;
  const evenPart = (index: number): InferredDim => {
    if (typeof size !== 'number') return (size && divideDims(size, count)) ?? null;
    return Math.min(Math.ceil(size / count), size - index * Math.ceil(size / count));
  };
  return Array.from(call.node.outputs, (_, index) => ({
    dims: dims?.with(axis, call.node.inputs[1] ? (call.contents(1)?.[index] ?? null) : evenPart(index)),
  }));
};

const gather: ShapeRule = (call) => {
  const from = call.dims();
  const picked = call.dims(1);
  const elements = call.contents();
  return {
    dims: picked && from?.toSpliced(call.axis(0), 1, ...picked),
    contents: elements && call.numbers(1)?.map((index) => elements.at(index) ?? null),
  };
};

const pad: ShapeRule = (call) => {
  const dims = call.dims();
  const axes = call.node.inputs[3] ? call.axes(3, dims?.length ?? 0) : dims?.map((_, axis) => axis);
  const pads = call.contents(1);
  return {
    dims: dims?.map((size, axis) => {
      const at = axes?.indexOf(axis);
      if (at === -1) return size;
      return at === undefined || !pads
        ? null
        : call.symbols.add(size, call.symbols.add(pads[at], pads[at + pads.length / 2]));
    }),
  };
};

function blocks(toSpace: boolean): ShapeRule {
  return (call) => {
    const [batch, channels, ...map] = call.dims() ?? [null, null, null, null];
    const side = call.node.number('blocksize', 1);
    const scaled = (size: InferredDim, factor: number, grows: boolean): InferredDim =>
      grows ? multiplyDims([size, factor]) : call.symbols.divide(size, factor);
    return {
      dims: [batch, scaled(channels, side * side, !toSpace), ...map.map((size) => scaled(size, side, toSpace))],
    };
  };
}

function reduced(call: RuleContext, axes: readonly number[] | undefined): readonly InferredDim[] | undefined {
  const dims = call.dims();
  const keeps = call.node.number('keepdims', 1);
  if (!axes) return keeps ? unknownDims(dims?.length) : undefined;
  if (!axes.length && call.node.number('noop_with_empty_axes', 0)) return dims;
  return dims?.flatMap((size, axis) => (axes.length && !axes.includes(axis) ? [size] : keeps ? [1] : []));
}

const range: ShapeRule = (call) => {
  const bounds = [0, 1, 2].map((index) => call.contents(index)?.[0] ?? null);
  const [start, limit, step] = bounds;
  const exact = allNumbers(bounds) && bounds.every(Number.isInteger) && step !== 0;
  if (exact) return { dims: [Math.max(0, Math.ceil((Number(limit) - Number(start)) / Number(step)))] };
  return { dims: [start === 0 && step === 1 && typeof limit === 'string' ? limit : null] };
};

export const LAYOUT_RULES: Record<string, ShapeRule> = {
  Shape: (call) => {
    const contents = call.dims()?.slice(call.node.number('start', 0), call.node.number('end', Infinity));
    return { dims: [contents?.length ?? null], type: 'int64', contents };
  },
  Size: (call) => ({ dims: [], type: 'int64', contents: [multiplyDims(call.dims() ?? [null])] }),
  Reshape: reshape,
  Flatten: (call) => {
    const dims = call.dims();
    return {
      dims: dims ? [multiplyDims(dims.slice(0, call.axis(1))), multiplyDims(dims.slice(call.axis(1)))] : [null, null],
    };
  },
  Squeeze: squeeze,
  Unsqueeze: unsqueeze,
  Transpose: (call) => ({
    dims: call.node.ints('perm')?.map((axis) => call.dims()?.[axis] ?? null) ?? call.dims()?.toReversed(),
  }),
  Concat: concat,
  Slice: slice,
  Split: split,
  Gather: gather,
  GatherElements: (call) => ({ dims: call.dims(1) }),
  GatherND: (call) => {
    const depth = call.dims(1)?.at(-1);
    const rest = typeof depth === 'number' ? call.dims()?.slice(call.node.number('batch_dims', 0) + depth) : undefined;
    return { dims: rest && call.dims(1)?.slice(0, -1).concat(rest) };
  },
  Pad: pad,
  Tile: (call) => ({ dims: call.dims()?.map((size, axis) => multiplyDims([size, call.contents(1)?.[axis] ?? null])) }),
  Expand: (call) => ({ dims: call.broadcast([call.dims(), call.elements(1)]) }),
  ConstantOfShape: (call) => {
    const attribute = call.node.attributes.get('value');
    const fill = attribute && 'tensor' in attribute ? attribute.tensor : Tensor.from('float32', [0]);
    const dims = call.elements(0);
    const followed = dims?.length === 1 && fill.type === 'int64';
    return { dims, type: fill.type, contents: followed ? unknownDims(dims[0])?.fill(fill.numbers()[0]) : undefined };
  },
  Range: range,
  DepthToSpace: blocks(true),
  SpaceToDepth: blocks(false),
  ...shareRule(
    `ReduceL1 ReduceL2 ReduceLogSum ReduceLogSumExp ReduceMax ReduceMean ReduceMin ReduceProd ReduceSum ReduceSumSquare`,
    (call) => ({ dims: reduced(call, call.axes(1, call.dims()?.length ?? 0)) }),
  ),
  ...shareRule('ArgMax ArgMin', (call) => ({ dims: reduced(call, [call.axis(0)]), type: 'int64' })),
  TopK: (call) => {
    const dims = call.dims()?.with(call.axis(-1), call.contents(1)?.[0] ?? null);
    return [{ dims }, { dims, type: 'int64' }];
  },
  Compress: (call) => ({ dims: call.node.attributes.has('axis') ? call.dims()?.with(call.axis(0), null) : [null] }),
  NonZero: (call) => ({ dims: [call.dims()?.length || null, null], type: 'int64' }),
  NonMaxSuppression: () => ({ dims: [null, 3], type: 'int64' }),
};
