/**
 * Fuses a decoder's attention, Softmax(Q · Kᵀ · scale + mask) · V over a KV cache, into the standard ONNX Attention
 * operator.
 *
 * The operator also appends to the cache, and handles grouped-query attention without copying the KV heads. The model's
 * mask is kept, so padded batches and any number of new tokens still work. Unless a comment says otherwise, Q, K and V
 * are shaped [batch, heads, tokens, head size].
 */

import { normalizeAxis, staticAxisSize } from '../../../ir/graph/dims.js';
import type { Graph } from '../../../ir/graph/graph.js';
import { addNaNGuard } from '../../../ir/graph/masking.js';
import type { Node, Value } from '../../../ir/graph/node.js';
import type { Rewrite } from '../../rewrite.js';
import {
  avoidLowestFloat,
  createSharedShapeReader,
  getHeadShape,
  isTransposeWithPerm,
  iterateNodesAndRaiseOpset,
  matchRepeatKv,
  matchWeightedValues,
  mergeHeads,
  splitScalarFactor,
  supportsAttentionOperators,
} from './attention-patterns.js';

/** The keys or the values of one attention layer. */
interface KvCache {
  /** The Concat that appends the new tokens' entries to the past ones. */
  concat: Node;
  /** What attention reads: the Concat's output, with its heads repeated in grouped-query attention. */
  attended: Value;
}

/** The parts of one matched attention layer. */
interface AttentionMatch {
  queries: Value;
  keys: KvCache;
  values: KvCache;
  /** The mask that is added to the scores. */
  mask?: Value;
  /** The constant factor on Q · Kᵀ. */
  scale: number;
  /** Whether the model replaces the NaNs of a fully masked row with zeros. */
  hasNanGuard: boolean;
  /** The layer's output, shaped [batch, tokens, heads, head size]. */
  output: Value;
}

/** Matches keys or values that are a Concat of past and new entries along the token axis. */
function matchKvCache(attended: Value): KvCache | undefined {
  const concat = (matchRepeatKv(attended) ?? attended).producer;
  // `getHeadShape` is defined for a 4-D float32 tensor whose head count and head size are static.
  const appendsTokens =
    concat?.typeUnlessExcluded === 'Concat' &&
    concat.inputs.length === 2 &&
    normalizeAxis(concat.number('axis', 0), 4) === 2;
  return appendsTokens && concat.operands.every(getHeadShape) ? { concat, attended } : undefined;
}

/** Matches Q · Kᵀ. A constant factor may be on the product, on Q or on Kᵀ. */
function matchScores(scores: Value): Pick<AttentionMatch, 'queries' | 'keys' | 'scale'> | undefined {
  const { x: product, factor } = splitScalarFactor(scores);
  if (product.producer?.typeUnlessExcluded !== 'MatMul' || !scores.soleConsumer || !product.soleConsumer)
    return undefined;
  const [left, right] = product.producer.operands.map(splitScalarFactor);
  const keyTranspose = right.x.producer;
  const keys = isTransposeWithPerm(keyTranspose, [0, 1, 3, 2]) ? matchKvCache(keyTranspose.input) : undefined;
  const scale = factor * left.factor * right.factor;
  return keys && getHeadShape(left.x) && scale > 0 ? { queries: left.x, keys, scale } : undefined;
}

/** Matches the whole attention layer around a Softmax. */
function matchAttention(softmax: Node): AttentionMatch | undefined {
  const { input } = softmax;
  const addends =
    input.producer?.typeUnlessExcluded === 'Add' && input.soleConsumer ? input.producer.operands : [input];
  const scores = addends.find(matchScores);
  const scoreMatch = scores && matchScores(scores);
  const mask = addends.find((addend) => addend !== scores);
  const weighted = matchWeightedValues(softmax);
  const values = weighted && matchKvCache(weighted.values);
  if (!scoreMatch || !weighted || !values) return undefined;

  const { queries, keys } = scoreMatch;
  const attendedHeadsMatchQueryHeads = [keys, values].every(
    ({ attended }) => staticAxisSize(attended, 1) === staticAxisSize(queries, 1),
  );
  const cachesHaveSameHeads = staticAxisSize(keys.concat.output, 1) === staticAxisSize(values.concat.output, 1);
  const isMaskSupported = !mask || (mask.dims?.length === 4 && staticAxisSize(mask, 3) !== 1);
  if (!attendedHeadsMatchQueryHeads || !cachesHaveSameHeads || !isMaskSupported) return undefined;
  return { ...scoreMatch, ...weighted, values, mask };
}

/**
 * Returns the tensor from which to read the shape of the past cache that this Concat extends. If possible, that is the
 * first cache input of an already fused layer with the same declared dims, so that the runtime can merge all layers'
 * Shape nodes. Caches that declare the same dims, and whose updated versions are graph outputs, always have equal
 * lengths.
 */
function findFirstCacheOfSameShape(graph: Graph, { input: past, output: present }: Node): Value {
  const declaredDims = past.declared?.dims;
  if (!present.isVisibleOutsideGraph || !declaredDims?.every(Boolean)) return past;
  const isFusedCache = ({ consumers }: Value): boolean =>
    [...consumers].some(({ typeUnlessExcluded: op }) => op === 'Attention');
  const hasSameDims = ({ declared }: Value): boolean => String(declared?.dims) === String(declaredDims);
  return graph.inputs.find((input) => isFusedCache(input) && hasSameDims(input)) ?? past;
}

/**
 * Recomputes each Shape of the updated cache from the past cache's shape and the number of new tokens. Models often
 * slice the mask to the updated length, and since Attention now outputs that cache, reading its shape would form a
 * cycle.
 */
function replaceCacheShapeReads(graph: Graph, { concat, attended }: KvCache, newTokenCount: Value): void {
  for (const updated of new Set([concat.output, attended])) {
    for (const shapeNode of [...updated.consumers].filter(({ typeUnlessExcluded: op }) => op === 'Shape')) {
      const growth = graph.op('Mul', [newTokenCount, graph.ints([0, 0, 1, 0])]);
      const presentShape = graph.op('Add', [graph.op('Shape', [findFirstCacheOfSameShape(graph, concat)]), growth]);
      const headRepeats = Number(staticAxisSize(updated, 1)) / Number(staticAxisSize(concat.output, 1));
      const shape =
        headRepeats > 1 ? graph.op('Mul', [presentShape, graph.ints([1, headRepeats, 1, 1])]) : presentShape;
      const start = graph.ints([shapeNode.number('start', 0)]);
      const end = graph.ints([shapeNode.number('end', 4)]);
      graph.replace(shapeNode.output, shapeNode.attributes.size ? graph.op('Slice', [shape, start, end]) : shape);
    }
  }
}

/**
 * Replaces a matched layer with an Attention node. `readTokenCount` adds a node that gives a tensor's size on axis 1.
 */
function replaceWithAttention(graph: Graph, match: AttentionMatch, readTokenCount: (tensor: Value) => Value): void {
  const { queries, keys, values, mask, scale, hasNanGuard, output } = match;
  // The operator takes the new tokens as [batch, tokens, heads × head size].
  const mergedQueries = mergeHeads(graph, queries);
  const newKeys = mergeHeads(graph, keys.concat.operands[1]);
  const newValues = mergeHeads(graph, values.concat.operands[1]);
  const queryHeads = Number(staticAxisSize(queries, 1));
  const kvHeads = Number(staticAxisSize(keys.concat.output, 1));
  // The runtime does not broadcast the mask over the queries.
  const expandedMask =
    mask &&
    graph.op('Expand', [mask, graph.op('Concat', [readTokenCount(mergedQueries), graph.ints([1])], { axis: 0 })]);
  const attention = graph.addNode(
    'Attention',
    [mergedQueries, newKeys, newValues, expandedMask, keys.concat.input, values.concat.input],
    { scale: { float: scale }, q_num_heads: queryHeads, kv_num_heads: kvHeads },
  );
  const mergedOutput = hasNanGuard ? addNaNGuard(graph, attention.output) : attention.output;

  for (const cache of [keys, values]) replaceCacheShapeReads(graph, cache, readTokenCount(newKeys));
  // Outputs 1 and 2 are the updated keys and values.
  for (const [index, { concat }] of [keys, values].entries()) {
    const present = concat.output;
    attention.setOutput(index + 1, graph.createValue(attention.id));
    graph.replace(present, attention.results[index + 1]);
  }

  const next = output.soleConsumer;
  const nextMergesHeads =
    next?.typeUnlessExcluded === 'Reshape' &&
    String(next.output.dims?.slice(0, -1)) === String(mergedQueries.dims?.slice(0, -1));
  if (nextMergesHeads) graph.replace(next.output, mergedOutput);
  else graph.replace(output, graph.op('Reshape', [mergedOutput, graph.ints([0, 0, queryHeads, -1])]));
}

/** Fuses each attention layer that has a KV cache. */
export const fuseAttention: Rewrite = {
  name: 'fuse-attention',
  isEnabled: supportsAttentionOperators,
  apply(graph) {
    // `readLeadingSizes(tensor, start)` adds a Shape node that gives [batch, tokens] if `start` is 0, and [tokens] if
    // it is 1.
    const readLeadingSizes = createSharedShapeReader(graph);
    const readTokenCount = (tensor: Value): Value => readLeadingSizes(tensor, 1);
    // Layers usually share their mask, which is then adjusted once.
    const adjustedMasks = new Map<Value, Value>();
    // The opset is raised to one that has Attention only if a layer is fused.
    for (const softmax of iterateNodesAndRaiseOpset(graph, 'Softmax')) {
      const match = matchAttention(softmax);
      if (!match) continue;
      const { mask } = match;
      if (mask && !adjustedMasks.has(mask)) adjustedMasks.set(mask, avoidLowestFloat(graph, mask));
      replaceWithAttention(graph, { ...match, mask: mask && adjustedMasks.get(mask) }, readTokenCount);
    }
  },
};
