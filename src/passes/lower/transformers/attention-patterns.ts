import { explainRuntimeTooOld } from '../../../backends/targets/runtime-versions.js';
import type { Settings } from '../../../backends/targets/settings.js';
import { soleVariableInput } from '../../../ir/graph/affine.js';
import { staticAxisSize } from '../../../ir/graph/dims.js';
import type { Graph } from '../../../ir/graph/graph.js';
import type { Node, Value } from '../../../ir/graph/node.js';
import { liveNodes } from '../../rewrite.js';

/** Between [batch][tokens][heads][size] and [batch][heads][tokens][size]. */
export const SWAP_HEADS_AND_TOKENS = [0, 2, 1, 3];

/**
 * Opset 23 has Attention too, but runtime 1.23.0 pairs grouped heads wrongly there, and it refuses 24 outright. No
 * operator changed its meaning since opset 21, so a graph may be raised from there on.
 */
export const ATTENTION_OPSET = { from: 21, to: 24 };

/** The nodes at which a fusion may start. Where one does, the opset is raised afterwards. */
export function* attentionFusionCandidates(graph: Graph, op: string): Generator<Node> {
  const { revision } = graph;
  if (graph.opset >= ATTENTION_OPSET.from) yield* liveNodes(graph, op);
  if (graph.revision !== revision) graph.opset = Math.max(graph.opset, ATTENTION_OPSET.to);
}

export const canFuseAttention = (settings: Settings): boolean =>
  settings.target.hasAttentionKernels &&
  settings.target.arithmetic === 'float32' &&
  !explainRuntimeTooOld(settings, 'fused attention');

export const isTransposeWithPerm = (node: Node | undefined, order: readonly number[]): node is Node =>
  node?.op === 'Transpose' && String(node.ints('perm')) === String(order);

/** A value without the constant factor that it was last multiplied or divided by. */
export function splitScalarFactor(x: Value): { x: Value; factor: number } {
  const node = x.producer;
  const rest = node?.op === 'Mul' ? soleVariableInput(node) : node?.op === 'Div' ? node.input : undefined;
  const number = node?.operands.find((operand) => operand !== rest)?.scalar;
  if (!rest || !number || rest.dims?.length !== x.dims?.length) return { x, factor: 1 };
  return { x: rest, factor: node?.op === 'Div' ? 1 / number : number };
}

/** The keys or values, as [batch][heads][positions][size], that this repeats head by head. */
export function matchRepeatKv({ producer: reshape, dims }: Value): Value | undefined {
  const expand = reshape?.op === 'Reshape' ? reshape.input.producer : undefined;
  const unsqueeze = expand?.op === 'Expand' ? expand.input.producer : undefined;
  const own = unsqueeze?.op === 'Unsqueeze' && unsqueeze.inputs[1]?.scalar === 2 ? unsqueeze.input.dims : undefined;
  const [heads, times] = [1, 2].map((axis) => staticAxisSize(expand?.output, axis));
  if (own?.length !== 4 || !heads || !times) return undefined;
  const keepsSizes = String(expand?.output.dims) === String(own.toSpliced(2, 0, times));
  return keepsSizes && String(dims) === String(own.with(1, heads * times)) ? unsqueeze?.input : undefined;
}

/** How many heads a tensor of [batch][heads][tokens][size] has, and their size. */
export function getHeadShape(x: Value): [count: number, size: number] | undefined {
  const [count, size] = [staticAxisSize(x, 1), staticAxisSize(x, 3)];
  return x.type === 'float32' && x.dims?.length === 4 && count && size ? [count, size] : undefined;
}

/** The same values as [batch][tokens][heads × size], which is most often what they were made from. */
export function mergeHeads(graph: Graph, x: Value): Value {
  const [batch, count, tokens, size] = x.dims ?? [];
  const dims = [batch, tokens, Number(count) * Number(size)];
  const byToken = isTransposeWithPerm(x.producer, SWAP_HEADS_AND_TOKENS) ? x.producer.input : undefined;
  const source = byToken?.producer?.op === 'Reshape' ? byToken.producer.input : undefined;
  if (source && String(source.dims) === String(dims)) return source;
  const shape = graph.ints([0, 0, Number(dims[2])]);
  const joined = graph.op('Reshape', [byToken ?? graph.op('Transpose', [x], { perm: SWAP_HEADS_AND_TOKENS }), shape]);
  return Object.assign(joined, { dims });
}

/** Reads a batch and a length once for all the layers that are proven to share them. The runtime merges what follows. */
export function createSharedShapeReader(graph: Graph): (tokens: Value, start: number) => Value {
  const firsts = new Map<string, Value>();
  return (tokens, start) => {
    const key = String(tokens.dims?.slice(0, 2));
    firsts.set(key, firsts.get(key) ?? tokens);
    return graph.op('Shape', [firsts.get(key)], { start, end: 2 });
  };
}
