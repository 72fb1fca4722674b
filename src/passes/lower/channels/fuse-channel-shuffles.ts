import { usesLowerings } from '../../../backends/targets/settings.js';
import { sum } from '../../../common/math.js';
import {
  allNumbers,
  normalizeAxis,
  productOfDims,
  staticAxisSize,
  staticChannelCount,
} from '../../../ir/graph/dims.js';
import type { Dim, Node, Value } from '../../../ir/graph/node.js';
import { product } from '../../../ir/graph/tensor.js';
import { dataConsumers } from '../../../ir/operators.js';
import { countingMatches } from '../../pass.js';
import { isFeatureMap, type Rewrite } from '../../rewrite.js';

/** A tensor that holds whole planes of a map, and nothing else. */
interface Planes {
  source: Value;
  /** The sizes of the axes that count planes. An open batch stays first, and counts as 1. */
  sizes: number[];
  /** The channel of the source that each plane is. */
  channels: number[];
  shuffled: boolean;
}

const planeOf = ({ dims = [] }: Value): Dim => productOfDims(dims.slice(2));

/** The sizes before the axes that make up one plane of the source. */
function planeCounts({ dims }: Value, source: Value): number[] | undefined {
  const end = dims?.findLastIndex((_, axis) => productOfDims(dims.slice(axis)) === planeOf(source)) ?? -1;
  const batch = source.dims?.[0];
  if (!dims || end < 1 || (batch !== 1 && dims[0] !== batch)) return undefined;
  const sizes = batch === 1 ? dims.slice(0, end) : [1, ...dims.slice(1, end)];
  return allNumbers(sizes) ? [...sizes] : undefined;
}

function planesOf(map: Value): Planes | undefined {
  const sizes = isFeatureMap(map) && !map.constant ? planeCounts(map, map) : undefined;
  return sizes && { source: map, sizes, channels: [...new Array(product(sizes)).keys()], shuffled: false };
}

function transposed({ sizes, channels }: Planes, perm: readonly number[]): number[] {
  const offsets = perm.reduce(
    (outer, axis) => {
      const stride = product(sizes.slice(axis + 1));
      return outer.flatMap((offset) => Array.from({ length: sizes[axis] }, (_, at) => offset + at * stride));
    },
    [0],
  );
  return offsets.map((offset) => channels[offset]);
}

function sliced({ sizes, channels }: Planes, axis: number, start: number, count: number): number[] {
  const stride = product(sizes.slice(axis + 1));
  return channels.filter((_, offset) => {
    const at = Math.floor(offset / stride) % sizes[axis];
    return at >= start && at < start + count;
  });
}

/** The channels in each of a node's results, if it moves whole planes and leaves an open batch alone. */
function moved(node: Node, planes: Planes): number[][] | undefined {
  const firstAxis = planes.source.dims?.[0] === 1 ? 0 : 1;
  const countsPlanes = (axis: number): boolean => axis >= firstAxis && axis < planes.sizes.length;
  const axis = normalizeAxis(node.number('axis', 0), node.input.dims?.length ?? 0);
  if (node.op === 'Reshape') return [planes.channels];
  if (node.op === 'Transpose') {
    const perm = node.ints('perm');
    const keepsPlanes = perm?.every((from, to) => countsPlanes(to) || from === to);
    return perm && keepsPlanes ? [transposed(planes, perm.slice(0, planes.sizes.length))] : undefined;
  }
  if (!countsPlanes(axis) || !planes.shuffled) return undefined;
  if (node.op === 'Gather') {
    const index = node.inputs[1]?.scalar;
    return index === undefined ? undefined : [sliced(planes, axis, normalizeAxis(index, planes.sizes[axis]), 1)];
  }
  const counts = node.results.flatMap((part) => staticAxisSize(part, axis) ?? []);
  if (node.op !== 'Split' || counts.length < node.outputs.length) return undefined;
  return counts.map((count, part) => sliced(planes, axis, sum(counts.slice(0, part)), count));
}

function isMapOf(value: Value, { source, channels }: Planes): boolean {
  return (
    staticChannelCount(value) === channels.length &&
    String(value.dims) === String(source.dims?.with(1, channels.length))
  );
}

/**
 * A channel shuffle, however it is spelled and with any split after it, becomes a Gather for each part. That is one
 * copy in place of two, and gains can follow the channels through it.
 */
export const fuseChannelShuffles: Rewrite = {
  name: 'fuse-channel-shuffles',
  isEnabled: usesLowerings,
  apply(graph) {
    const known = new Map<Value, Planes>();
    for (const node of graph.nodes()) {
      const x = node.inputs[0];
      const planes = x && (known.get(x) ?? (node.op === 'Reshape' ? planesOf(x) : undefined));
      if (!planes) continue;
      for (const [part, channels] of moved(node, planes)?.entries() ?? []) {
        const sizes = planeCounts(node.results[part], planes.source);
        const shuffled = planes.shuffled || node.op === 'Transpose';
        if (sizes && product(sizes) === channels.length)
          known.set(node.results[part], { source: planes.source, sizes, channels, shuffled });
      }
    }
    // From the last, so that a step which only later ones read is gone by its turn.
    for (const [value, planes] of countingMatches(graph, [...known].reverse())) {
      const isRead = value.producer && (value.pinned || dataConsumers(value).length);
      if (isRead && planes.shuffled && isMapOf(value, planes))
        graph.replace(value, graph.op('Gather', [planes.source, graph.ints(planes.channels)], { axis: 1 }));
    }
  },
};
