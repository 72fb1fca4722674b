/**
 * Fuses attention without a KV cache, Softmax(Q · Kᵀ · scale + biases) · V, into the standard ONNX Attention operator.
 *
 * The operator reads Q, K and V as [batch, tokens, heads × head size], which saves four Transposes. It needs a newer runtime
 * than the rest of an encoder does, so the user must allow that with `--min-runtime`.
 */

import type { Settings } from '../../../backends/targets/settings.js';
import { staticAxisSize } from '../../../ir/graph/dims.js';
import type { Graph } from '../../../ir/graph/graph.js';
import { addNaNGuard } from '../../../ir/graph/masking.js';
import type { Node, Value } from '../../../ir/graph/node.js';
import { inferShapes } from '../../../ir/shapes/infer.js';
import { copiesNoInputSize } from '../../patterns/reshapes.js';
import type { Rewrite } from '../../rewrite.js';
import {
  avoidLowestFloat,
  isTransposeWithPerm,
  iterateNodesAndRaiseOpset,
  matchWeightedValues,
  SWAP_HEADS_AND_TOKENS,
  splitScalarFactor,
  supportsAttentionOperators,
} from './attention-patterns.js';

/** The parts of one matched attention layer. Q, K, V and the output are shaped [batch, tokens, heads, head size]. */
interface AttentionMatch {
  queries: Value;
  keys: Value;
  values: Value;
  /** The masks and position biases that are added to the scores. */
  biases: Value[];
  scale: number;
  hasNanGuard: boolean;
  output: Value;
}

/** Returns the float32 tensor with static heads that this one is a Transpose of, with this permutation. */
function matchTransposed({ producer }: Value, permutation: readonly number[]): Value | undefined {
  const source = isTransposeWithPerm(producer, permutation) ? producer.input : undefined;
  return source?.type === 'float32' && staticAxisSize(source, 2) && staticAxisSize(source, 3) ? source : undefined;
}

/** Matches Kᵀ, whose heads were moved by the same Transpose or by an earlier one. */
function matchKeys(transposed: Value): Value | undefined {
  const { producer } = transposed;
  return isTransposeWithPerm(producer, [0, 1, 3, 2])
    ? matchTransposed(producer.input, SWAP_HEADS_AND_TOKENS)
    : matchTransposed(transposed, [0, 2, 3, 1]);
}

/** Matches Q · Kᵀ with a constant factor, and any Adds after it. */
function matchScores(scores: Value): Pick<AttentionMatch, 'queries' | 'keys' | 'scale' | 'biases'> | undefined {
  if (!scores.soleConsumer) return undefined;
  if (scores.producer?.typeUnlessExcluded === 'Add') {
    const { operands } = scores.producer;
    const [match] = operands.flatMap((operand, index) => {
      const inner = matchScores(operand);
      return inner ? { ...inner, biases: [...inner.biases, operands[1 - index]] } : [];
    });
    return match;
  }
  const { x: product, factor } = splitScalarFactor(scores);
  if (product.producer?.typeUnlessExcluded !== 'MatMul' || !product.soleConsumer) return undefined;
  const [left, right] = product.producer.operands.map(splitScalarFactor);
  const [queries, keys] = [matchTransposed(left.x, SWAP_HEADS_AND_TOKENS), matchKeys(right.x)];
  const scale = factor * left.factor * right.factor;
  return queries && keys && scale > 0 ? { queries, keys, scale, biases: [] } : undefined;
}

/** Matches the whole attention layer around a Softmax. */
export function matchEncoderAttention(softmax: Node): AttentionMatch | undefined {
  if (softmax.typeUnlessExcluded !== 'Softmax' || softmax.input.dims?.length !== 4) return undefined;
  const scores = matchScores(softmax.input);
  const weighted = matchWeightedValues(softmax);
  const values = weighted && matchTransposed(weighted.values, SWAP_HEADS_AND_TOKENS);
  if (!scores || !weighted || !values) return undefined;
  // The operator broadcasts neither the batch nor the heads of its three inputs.
  const { queries, keys } = scores;
  const isAligned = [keys, values].every(
    ({ dims }) => dims?.[0] === queries.dims?.[0] && dims?.[2] === queries.dims?.[2],
  );
  return isAligned ? { ...scores, ...weighted, values } : undefined;
}

/** Replaces the attention layers of one graph. Layers usually share their masks and shapes, which are then computed once. */
class AttentionWriter {
  readonly #shared = new Map<string, Value>();

  constructor(private readonly graph: Graph) {}

  #share(key: unknown[], create: () => Value): Value {
    const value = this.#shared.get(String(key)) ?? create();
    this.#shared.set(String(key), value);
    return value;
  }

  /** Returns a tensor as [batch, tokens, heads × head size]. That replaces the Reshape that split its heads, if there is one. */
  #mergeHeads(tensor: Value): Value {
    const { graph } = this;
    const { producer } = tensor;
    const hiddenSize = Number(tensor.dims?.[2]) * Number(tensor.dims?.[3]);
    if (producer?.typeUnlessExcluded !== 'Reshape')
      return graph.op('Reshape', [tensor, graph.ints([0, 0, hiddenSize])]);
    const [source, splitShape] = producer.operands;
    const shape = this.#share(['shape', splitShape.name], () =>
      graph.op('Concat', [graph.slice(splitShape, 0, 2), graph.ints([hiddenSize])], { axis: 0 }),
    );
    return graph.op('Reshape', [source, shape], Object.fromEntries(producer.attributes));
  }

  /** Returns the sum of the biases with a row for each query, since the runtime does not broadcast the mask over them. */
  #createMask({ biases, queries, keys }: AttentionMatch, inputs: readonly Value[]): Value {
    const { graph } = this;
    return this.#share(['mask', queries.dims?.[1], keys.dims?.[1], ...biases.map(({ name }) => name)], () => {
      const lengths = inputs.slice(0, 2).map((input) => graph.op('Shape', [input], { start: 1, end: 2 }));
      const total = biases.reduce((a, b) => graph.op('Add', [a, b]));
      const shape = graph.op('Concat', [graph.ints([1, 1]), ...lengths], { axis: 0 });
      return graph.op('Expand', [avoidLowestFloat(graph, total), shape]);
    });
  }

  write(match: AttentionMatch): void {
    const { graph } = this;
    const { queries, keys, values, biases, scale, hasNanGuard, output } = match;
    const inputs = [queries, keys, values].map((tensor) => this.#mergeHeads(tensor));
    const headCount = Number(queries.dims?.[2]);
    const attended = graph.op('Attention', biases.length ? [...inputs, this.#createMask(match, inputs)] : inputs, {
      scale: { float: scale },
      q_num_heads: headCount,
      kv_num_heads: headCount,
    });
    const merged = hasNanGuard ? addNaNGuard(graph, attended) : attended;
    const splitAgain = graph.op('Reshape', [merged, graph.ints([0, 0, headCount, Number(values.dims?.[3])])]);
    // A Reshape that copies no size from its input can read the merged heads directly.
    for (const next of [...output.consumers]) {
      if (next.typeUnlessExcluded === 'Reshape' && copiesNoInputSize(next)) next.setInput(0, merged);
    }
    graph.replace(output, splitAgain);
  }
}

/** Whether the user has allowed a runtime that has the operator. */
export const fusesEncoderAttention = (settings: Settings): boolean =>
  settings.minRuntime !== undefined && supportsAttentionOperators(settings);

/** Fuses each attention layer that has no KV cache. */
export const fuseEncoderAttention: Rewrite = {
  name: 'fuse-encoder-attention',
  isEnabled: fusesEncoderAttention,
  apply(graph) {
    inferShapes(graph);
    const writer = new AttentionWriter(graph);
    for (const softmax of iterateNodesAndRaiseOpset(graph, 'Softmax')) {
      const match = matchEncoderAttention(softmax);
      if (match) writer.write(match);
    }
  },
};
