/**
 * Attention masks for a target that quantizes every tensor, and so cannot hold a mask's huge constant.
 *
 * A small constant masks as well as a huge one while some key of the row is unmasked. In a fully masked row, its size
 * decides what FP32 gives: -1e4 leaves the scores' softmax, -1e9 rounds the scores away and gives uniform weights, and
 * -inf gives NaNs, which a guard may turn to zeros. So such rows are detected from the mask, and get that result explicitly.
 */

import { required } from '../../common/errors.js';
import type { Graph } from '../../ir/graph/graph.js';
import {
  isMaskOperator,
  LOWEST_FLOAT32,
  listFloatConstants,
  matchSoftmaxNaNGuard,
  mayBeMaskValue,
} from '../../ir/graph/masking.js';
import type { Node, Value } from '../../ir/graph/node.js';
import { Tensor } from '../../ir/graph/tensor.js';
import { dataConsumers } from '../../ir/operators.js';
import { liveNodes, type Rewrite } from '../rewrite.js';

/** The replacement for the mildest kind of mask. A score this far below the others gets no weight. */
const MASK_STEP = -100;
/** From here on, neighbouring float32 values are 8 or more apart, so adding the mask rounds ordinary scores away. */
const ABSORBS_SCORES = -(2 ** 26);

const KINDS = ['moderate', 'absorbing', 'infinite'] as const;
type MaskKind = (typeof KINDS)[number];
type MaskLevels = ReadonlyMap<MaskKind, number>;

const kindOf = (value: number): MaskKind =>
  value === -Infinity ? 'infinite' : value <= ABSORBS_SCORES ? 'absorbing' : 'moderate';

/** The replacement for each kind of mask that occurs. Each lies below the sum of two masks of the kind before it. */
function chooseLevels(values: ReadonlySet<number>): MaskLevels {
  const kinds = new Set([...values].map(kindOf));
  return new Map(KINDS.filter((kind) => kinds.has(kind)).map((kind, rank) => [kind, MASK_STEP * 3 ** rank]));
}

/** Whether all that a value does is to shape what a Softmax reads. */
function endsInSoftmax(value: Value, known: Map<Value, boolean>): boolean {
  const leadsOn = (reader: Node): boolean =>
    reader.op === 'Softmax' || (isMaskOperator(reader) && endsInSoftmax(reader.output, known));
  known.set(value, known.get(value) ?? (!value.pinned && dataConsumers(value).every(leadsOn)));
  return known.get(value) ?? false;
}

const maskValuesOf = (node: Node): number[] =>
  listFloatConstants(node).flatMap((tensor) => [...new Set(tensor.floats().filter(mayBeMaskValue))]);

/** Replaces a node's mask constants by their levels. Returns the values that hold a level first. */
function boundConstants(graph: Graph, node: Node, levels: MaskLevels): Value[] {
  const bound = (tensor: Tensor): Tensor => {
    const values = tensor.floats().map((x) => (mayBeMaskValue(x) ? required(levels.get(kindOf(x)), 'mask level') : x));
    return Tensor.from('float32', values, tensor.dims);
  };
  if (node.op === 'ConstantOfShape') {
    node.set({ value: { tensor: bound(listFloatConstants(node)[0]) } });
    return [node.output];
  }
  return node.operands.flatMap((operand) => {
    const { constant, name } = operand;
    if (constant?.type !== 'float32' || !constant.floats().some(mayBeMaskValue)) return [];
    const bounded = graph.constant(bound(constant), name);
    node.replaceInput(operand, bounded);
    return bounded;
  });
}

/** For each value that a mask reaches, the mask's term of it: the same value, had all scores been zero. */
function isolateMasks(graph: Graph, sources: readonly Value[]): Map<Value, Value> {
  const masks = new Map(sources.map((source) => [source, source]));
  const isolate = (node: Node, masked: readonly Value[]): Value => {
    const maskOf = (x: Value): Value => masks.get(x) ?? graph.scalar(0);
    const isMaskOnly = (x: Value): boolean => masks.get(x) === x || x.scalar === 0;
    const terms = node.op === 'Where' ? node.operands.slice(1) : /^(Add|Sub)$/.test(node.op) ? node.operands : masked;
    if (terms.every(isMaskOnly)) return node.output;
    if (node.op === 'Add' && masked.length === 1) return maskOf(masked[0]);
    // A mask broadcasts over the scores, and a Reshape or a Slice needs their whole shape.
    const isElementwise = /^(Where|Add|Sub|Mul|Max|Min|Clip|Cast)$/.test(node.op);
    const termOf = (x: Value): Value =>
      isElementwise ? maskOf(x) : graph.op('Expand', [maskOf(x), graph.op('Shape', [x])]);
    const inputs = node.inputs.map((x) => (x && terms.includes(x) ? termOf(x) : x));
    return graph.op(node.type, inputs, Object.fromEntries(node.attributes));
  };
  for (const node of graph.nodes()) {
    const masked = node.operands.filter((x) => masks.has(x));
    if (masked.length && isMaskOperator(node) && node.output.type === 'float32')
      masks.set(node.output, isolate(node, masked));
  }
  return masks;
}

/** The largest value of a mask in each row of a Softmax. */
function reduceRows(graph: Graph, mask: Value, softmax: Node): Value {
  const axis = softmax.number('axis', -1);
  const isLastAxis = axis === -1 || axis + 1 === softmax.input.dims?.length;
  // The mask may have fewer axes than the scores.
  const aligned = isLastAxis ? mask : graph.op('Expand', [mask, graph.op('Shape', [softmax.input])]);
  return graph.reduce('ReduceMax', aligned, [isLastAxis ? -1 : axis], 1).output;
}

export const boundMasks: Rewrite = {
  name: 'bound-masks',
  isEnabled: ({ target }) => target.qdqCoverage === 'all',
  apply(graph) {
    const known = new Map<Value, boolean>();
    const isMasking = (node: Node): boolean =>
      isMaskOperator(node) && endsInSoftmax(node.output, known) && maskValuesOf(node).length > 0;
    const masking = graph.nodes().filter(isMasking);
    const values = new Set(masking.flatMap(maskValuesOf));
    const levels = chooseLevels(values);
    const sources = masking.flatMap((node) => boundConstants(graph, node, levels));
    const masks = isolateMasks(graph, sources);

    const absorbing = levels.get('absorbing');
    // The sum of two masks near the lowest float is -inf too.
    const overflows = [...values].some((value) => Number.isFinite(value) && 2 * value < LOWEST_FLOAT32);
    const infinite = absorbing && overflows ? 2 * absorbing : levels.get('infinite');
    for (const softmax of liveNodes(graph, 'Softmax')) {
      const mask = masks.get(softmax.input);
      if (!mask) continue;
      const rowMax = reduceRows(graph, mask, softmax);
      const rowsAt = (level: number): Value => graph.op('Less', [rowMax, graph.scalar(level - MASK_STEP / 2)]);
      if (absorbing) softmax.setInput(0, graph.op('Where', [rowsAt(absorbing), mask, softmax.input]));
      for (const guard of [...softmax.output.consumers].filter(matchSoftmaxNaNGuard)) {
        if (infinite) guard.setInput(0, rowsAt(infinite));
        else graph.replace(guard.output, softmax.output);
      }
    }
    return masking.length;
  },
};
