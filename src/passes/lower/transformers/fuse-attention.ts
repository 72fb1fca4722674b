import { normalizeAxis, staticAxisSize } from '../../../ir/graph/dims.js';
import type { Graph } from '../../../ir/graph/graph.js';
import { addNaNGuard, LOWEST_FLOAT32, matchSoftmaxNaNGuard } from '../../../ir/graph/masking.js';
import type { Node, Value } from '../../../ir/graph/node.js';
import type { Rewrite } from '../../rewrite.js';
import {
  attentionFusionCandidates,
  canFuseAttention,
  createSharedShapeReader,
  getHeadShape,
  isTransposeWithPerm,
  matchRepeatKv,
  mergeHeads,
  SWAP_HEADS_AND_TOKENS,
  splitScalarFactor,
} from './attention-patterns.js';

/** Keys or values: the Concat that adds the new ones to the KV cache, and what attention reads of it. */
interface Cached {
  concat: Node;
  read: Value;
}

interface Attention {
  queries: Value;
  keys: Cached;
  values: Cached;
  mask?: Value;
  scale: number;
  /** It turns the NaNs of a wholly masked row to zero. */
  isGuarded: boolean;
  /** As [batch][tokens][heads][size]. */
  result: Value;
}

function cachedIn(read: Value): Cached | undefined {
  const concat = (matchRepeatKv(read) ?? read).producer;
  const grows =
    concat?.op === 'Concat' && concat.inputs.length === 2 && normalizeAxis(concat.number('axis', 0), 4) === 2;
  return grows && concat.operands.every(getHeadShape) ? { concat, read } : undefined;
}

/** The product of queries and keys behind these scores, and the factor on it. */
function productIn(scores: Value): Pick<Attention, 'queries' | 'keys' | 'scale'> | undefined {
  const { x, factor } = splitScalarFactor(scores);
  if (x.producer?.op !== 'MatMul' || !scores.soleConsumer || !x.soleConsumer) return undefined;
  const [left, right] = x.producer.operands.map(splitScalarFactor);
  const keys = isTransposeWithPerm(right.x.producer, [0, 1, 3, 2]) ? cachedIn(right.x.producer.input) : undefined;
  const scale = factor * left.factor * right.factor;
  return keys && getHeadShape(left.x) && scale > 0 ? { queries: left.x, keys, scale } : undefined;
}

function attentionAround(softmax: Node): Attention | undefined {
  const { input, output } = softmax;
  const terms = input.producer?.op === 'Add' && input.soleConsumer ? input.producer.operands : [input];
  const scores = terms.find(productIn);
  const product = scores && productIn(scores);
  const mask = terms.find((term) => term !== scores);
  const guard = [...output.consumers].find((node) => matchSoftmaxNaNGuard(node));
  const shares = guard?.output ?? output;
  const weighing = shares.soleConsumer;
  if (!product || weighing?.op !== 'MatMul' || weighing.input !== shares) return undefined;

  const values = cachedIn(weighing.operands[1]);
  const turn = weighing.output.soleConsumer;
  if (
    !values ||
    !isTransposeWithPerm(turn, SWAP_HEADS_AND_TOKENS) ||
    normalizeAxis(softmax.number('axis', -1), 4) !== 3
  )
    return undefined;
  const { queries, keys } = product;
  const headsMatch = [keys.read, values.read].every((x) => staticAxisSize(x, 1) === staticAxisSize(queries, 1));
  const isAlike = staticAxisSize(keys.concat.output, 1) === staticAxisSize(values.concat.output, 1);
  const takesMask = !mask || (mask.dims?.length === 4 && staticAxisSize(mask, 3) !== 1);
  if (!headsMatch || !isAlike || !takesMask) return undefined;
  return { ...product, values, mask, isGuarded: guard !== undefined, result: turn.output };
}

/** Caches that are declared with the same sizes, and that each go out whole, grow alike. The first can speak for all. */
function firstAlike(graph: Graph, { input: past, output: present }: Node): Value {
  const sizes = past.declared?.dims;
  const isCache = ({ consumers }: Value): boolean => [...consumers].some(({ op }) => op === 'Attention');
  if (!present.pinned || !sizes?.every(Boolean)) return past;
  return graph.inputs.find((input) => isCache(input) && String(input.declared?.dims) === String(sizes)) ?? past;
}

/** A mask is often cut to the grown cache's length, which now exists only after the mask is used. */
function predictShapes(graph: Graph, { concat, read }: Cached, length: Value): void {
  for (const x of new Set([concat.output, read])) {
    for (const reader of [...x.consumers].filter(({ op }) => op === 'Shape')) {
      const added = graph.op('Mul', [length, graph.ints([0, 0, 1, 0])]);
      const grown = graph.op('Add', [graph.op('Shape', [firstAlike(graph, concat)]), added]);
      const repeats = Number(staticAxisSize(x, 1)) / Number(staticAxisSize(concat.output, 1));
      const sizes = repeats > 1 ? graph.op('Mul', [grown, graph.ints([1, repeats, 1, 1])]) : grown;
      const bounds = [reader.number('start', 0), reader.number('end', 4)].map((at) => graph.ints([at]));
      graph.replace(reader.output, reader.attributes.size ? graph.op('Slice', [sizes, ...bounds]) : sizes);
    }
  }
}

/**
 * The runtime's kernel takes the lowest float for -inf, and gives zeros for a row of them, where a Softmax gives uniform
 * weights. The next float up masks just as well.
 */
function raiseLowest(graph: Graph, mask: Value): Value {
  const isLowest = graph.op('Equal', [mask, graph.scalar(LOWEST_FLOAT32)]);
  return graph.op('Where', [isLowest, graph.scalar(LOWEST_FLOAT32 * (1 - 2 ** -24)), mask]);
}

function fuse(graph: Graph, attention: Attention, lengthOf: (tokens: Value) => Value): void {
  const { queries, keys, values, mask, scale, isGuarded, result } = attention;
  const caches = [keys.concat, values.concat];
  const tokens = [queries, ...caches.map(({ operands }) => operands[1])].map((x) => mergeHeads(graph, x));
  const [heads, kvHeads] = [queries, keys.concat.output].map((x) => Number(staticAxisSize(x, 1)));
  // The runtime broadcasts no mask over the queries.
  const rows =
    mask && graph.op('Expand', [mask, graph.op('Concat', [lengthOf(tokens[0]), graph.ints([1])], { axis: 0 })]);
  const node = graph.add('Attention', [...tokens, rows, ...caches.map(({ input }) => input)], {
    scale: { float: scale },
    q_num_heads: heads,
    kv_num_heads: kvHeads,
  });
  const y = isGuarded ? addNaNGuard(graph, node.output) : node.output;
  for (const cached of [keys, values]) predictShapes(graph, cached, lengthOf(tokens[1]));
  for (const [at, { output }] of caches.entries()) {
    node.setOutput(at + 1, graph.createValue(node.id));
    graph.replace(output, node.results[at + 1]);
  }

  const next = result.soleConsumer;
  const joins =
    next?.op === 'Reshape' && String(next.output.dims?.slice(0, -1)) === String(tokens[0].dims?.slice(0, -1));
  if (joins) graph.replace(next.output, y);
  else graph.replace(result, graph.op('Reshape', [y, graph.ints([0, 0, heads, -1])]));
}

/** Attention over a KV cache becomes one operator, which also adds to the cache. It keeps the model's own mask. */
export const fuseAttention: Rewrite = {
  name: 'fuse-attention',
  isEnabled: canFuseAttention,
  apply(graph) {
    const sizesOf = createSharedShapeReader(graph);
    const raised = new Map<Value, Value>();
    for (const softmax of attentionFusionCandidates(graph, 'Softmax')) {
      const attention = attentionAround(softmax);
      if (!attention) continue;
      const { mask } = attention;
      if (mask && !raised.has(mask)) raised.set(mask, raiseLowest(graph, mask));
      fuse(graph, { ...attention, mask: mask && raised.get(mask) }, (tokens) => sizesOf(tokens, 1));
    }
  },
};
