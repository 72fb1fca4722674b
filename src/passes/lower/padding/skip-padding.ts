/**
 * Runs an encoder's dense layers on the real tokens only, as in "ByteTransformer" (Zhai et al., 2023).
 *
 * The rows of the real tokens are *packed* into a shorter matrix by a Gather. Attention needs the padded layout, so a second
 * Gather unpacks its inputs, and fills each padded position with some real row, which the mask then hides.
 */

import type { Settings } from '../../../backends/targets/settings.js';
import { groupConnected } from '../../../common/group-connected.js';
import { sum } from '../../../common/math.js';
import { observedElementCount } from '../../../ir/graph/dims.js';
import type { Graph } from '../../../ir/graph/graph.js';
import type { Dim, Node, Value } from '../../../ir/graph/node.js';
import { DATA_TYPES } from '../../../ir/onnx/tensors.js';
import { inferShapes } from '../../../ir/shapes/infer.js';
import type { Pass } from '../../pass.js';
import type { Rewrite } from '../../rewrite.js';
import { SKIP_PADDING_DEFAULTS } from '../defaults.js';
import { getRank } from './mask-values.js';
import type { PaddingMask } from './unused-padding.js';
import { findAttentionMaskInput, findUnusedPadding, listTokenAxes, ROW_AXIS, readsPerToken } from './unused-padding.js';

/** The end of a Slice that takes the rest of an axis. */
const END_OF_AXIS = 2 ** 31 - 1;

/** Adds nodes that give a size as a vector of one element. It is read from the first tensor that has it. */
function addSize(graph: Graph, size: Dim): Value {
  const tensors = [...graph.inputs, ...graph.nodes().flatMap(({ results }) => results)];
  const source = typeof size === 'string' ? tensors.find(({ dims }) => dims?.includes(size)) : undefined;
  const axis = source?.dims?.indexOf(size) ?? 0;
  return source ? graph.slice(graph.op('Shape', [source]), axis, axis + 1) : graph.ints([Number(size)]);
}

/** Adds nodes that give the mask as float32 with these [batch, tokens] sizes: 1 for a real token, and 0 for padding. */
function addIsReal(graph: Graph, { input }: PaddingMask, sizes: Value, tokenCount: Value): Value {
  // The model may cut its mask to the tokens' length, or broadcast it over the batch.
  const cut = graph.op('Slice', [input, graph.ints([0]), tokenCount, graph.ints([1])]);
  const flags = graph.op('Cast', [graph.op('Cast', [cut], { to: DATA_TYPES.bool })], { to: DATA_TYPES.float32 });
  return graph.op('Expand', [flags, sizes]);
}

/** The indices with which a Gather packs and unpacks rows. */
interface PackingIndices {
  pack: Value;
  unpack: Value;
  /** The same as `unpack`, shaped [batch, tokens]. */
  unpackToSequences: Value;
}

function addPackingIndices(graph: Graph, mask: PaddingMask): PackingIndices {
  const tokenCount = addSize(graph, mask.tokens);
  const sizes = graph.op('Concat', [addSize(graph, mask.batch), tokenCount], { axis: 0 });
  const isReal = addIsReal(graph, mask, sizes, tokenCount);
  // In a sequence that is all padding, attention gives weight to padded tokens, so they are all kept. So is every first token.
  const hasRealToken = graph.reduce('ReduceMax', isReal, [1], 1).output;
  const isNeeded = graph.op('Add', [isReal, graph.op('Sub', [graph.scalar(1), hasRealToken])]);
  const isKept = graph.op('Pad', [graph.slice(isNeeded, 1, END_OF_AXIS, 1), graph.ints([0, 1, 0, 0]), graph.scalar(1)]);
  const flatten = (value: Value): Value => graph.op('Reshape', [value, graph.ints([-1])]);
  const flags = flatten(isKept);
  const keptSoFar = graph.op('CumSum', [graph.op('Cast', [flags], { to: DATA_TYPES.int64 }), graph.scalar(0, 'int64')]);
  const unpack = graph.op('Sub', [keptSoFar, graph.scalar(1, 'int64')], {}, 'unpacking_indices');
  return {
    pack: flatten(graph.op('NonZero', [flags])),
    unpack,
    unpackToSequences: graph.op('Reshape', [unpack, sizes]),
  };
}

/** Returns the operands that a node reads row by row. */
const listRowOperands = (node: Node, mask: PaddingMask): Value[] =>
  node.operands.filter(
    (operand) => readsPerToken(node, operand, ROW_AXIS) && listTokenAxes(operand, mask)[0] === ROW_AXIS,
  );

/** Finds the nodes that can run on packed rows, in the groups that contain a dense layer. */
function findPackableNodes(graph: Graph, mask: PaddingMask): Node[] {
  const unusedAxes = findUnusedPadding(graph, mask);
  const isPackable = (node: Node): boolean => {
    const rowOperands = listRowOperands(node, mask);
    // Any other operand must be the same for all rows.
    const isShared = (operand: Value): boolean =>
      !readsPerToken(node, operand, ROW_AXIS) || operand.dims?.[0] === 1 || rowOperands.includes(operand);
    const hasUnusedPadding = node.results.every((result) => unusedAxes.get(result)?.includes(ROW_AXIS));
    return (
      hasUnusedPadding && rowOperands.length > 0 && node.operands.every((operand) => operand.dims && isShared(operand))
    );
  };
  const groups = groupConnected(graph.nodes().filter(isPackable), (node) => [
    ...listRowOperands(node, mask),
    ...node.results,
  ]);
  return groups.filter((group) => group.some(({ type }) => type === 'Gemm')).flat();
}

/** Makes the consumers of a packed tensor that need all rows read an unpacked copy. */
function unpackForConsumers(
  graph: Graph,
  packed: Value,
  consumers: readonly Node[],
  indices: PackingIndices,
  mask: PaddingMask,
): void {
  const unpacked = graph.op('Gather', [packed, indices.unpack], {}, `${packed.name}_unpacked`);
  const sequenceDims = String([mask.batch, mask.tokens, packed.dims?.[1]]);
  for (const consumer of consumers) {
    // Indices with two axes do the work of a Reshape to [batch, tokens, features] too.
    if (
      consumer.typeUnlessExcluded === 'Reshape' &&
      getRank(packed) === 2 &&
      String(consumer.output.dims) === sequenceDims
    )
      graph.replace(consumer.output, graph.op('Gather', [packed, indices.unpackToSequences], {}, unpacked.name));
    else consumer.replaceInput(packed, unpacked);
  }
}

/** Returns the multiply-adds of the Gemms among some nodes, on one sample. */
const countGemmWork = (nodes: readonly Node[]): number =>
  sum(
    nodes.map(({ type, input, output }) =>
      type === 'Gemm' ? observedElementCount(input) * (output.observedDims?.[1] ?? 0) : 0,
    ),
  );

/** Packs the rows wherever no output depends on a padded position, and returns the number of packed layers. */
function packRows(graph: Graph, mask: PaddingMask): number {
  const nodes = new Set(findPackableNodes(graph, mask));
  if (countGemmWork([...nodes]) <= SKIP_PADDING_DEFAULTS.minWorkShare * countGemmWork(graph.nodes())) return 0;

  const indices = addPackingIndices(graph, mask);
  const packedCopies = new Map<Value, Value>();
  for (const node of nodes) {
    for (const operand of listRowOperands(node, mask).filter(({ producer }) => !producer || !nodes.has(producer))) {
      const packed =
        packedCopies.get(operand) ?? graph.op('Gather', [operand, indices.pack], {}, `${operand.name}_packed`);
      packedCopies.set(operand, packed);
      node.replaceInput(operand, packed);
    }
  }
  for (const result of [...nodes].flatMap(({ results }) => results)) {
    const otherConsumers = [...result.consumers].filter((consumer) => !nodes.has(consumer));
    if (otherConsumers.length) unpackForConsumers(graph, result, otherConsumers, indices, mask);
  }
  return [...nodes].filter(({ type }) => type === 'Gemm').length;
}

/** Multiplies each per-token output by the mask, and returns the number of such outputs. */
function zeroOutputs(graph: Graph, mask: PaddingMask): number {
  const outputs = graph.outputs.filter(
    (output) => output.type === 'float32' && output.producer && listTokenAxes(output, mask)[0] === 1,
  );
  for (const output of outputs) {
    const newAxes = output.dims?.map((_, axis) => axis).slice(2) ?? [];
    const multiplyByMask = (value: Value): Value => {
      const shape = graph.op('Shape', [value]);
      const isReal = addIsReal(graph, mask, graph.slice(shape, 0, 2), graph.slice(shape, 1, 2));
      return graph.op('Mul', [value, newAxes.length ? graph.op('Unsqueeze', [isReal, graph.ints(newAxes)]) : isReal]);
    };
    graph.insertAfterProducer(output, multiplyByMask, `${output.name}_padded`);
  }
  return outputs.length;
}

/**
 * Edits a graph that has a padding mask. Exports broadcast their token ids, masks and token types against each other, so
 * the sizes are only known to be equal if the inputs are taken to match their declarations.
 */
function editWithMask(graph: Graph, edit: (graph: Graph, mask: PaddingMask) => number): number {
  inferShapes(graph, { trustsAxisNames: true });
  const mask = findAttentionMaskInput(graph);
  const count = mask ? edit(graph, mask) : 0;
  inferShapes(graph);
  return count;
}

/** Runs the dense layers on the real tokens only, if that changes no output. */
export const skipPadding: Rewrite = {
  name: 'skip-padding',
  isEnabled: ({ target }) => target.hasDataDependentShapes,
  apply: (graph) => editWithMask(graph, packRows),
};

/**
 * Sets the padded positions of every per-token output to zero, for `--skip-padding`. That changes the model's function, so
 * it is not a `Rewrite`. Afterwards no output depends on a padded position.
 */
export const zeroPaddedOutputs: Pass = {
  name: 'zero-padded-outputs',
  apply: (graph) => editWithMask(graph, zeroOutputs),
};

/** Whether any dense layer of a graph could skip the padding, if the outputs were zero at padded positions. */
export function canSkipPaddingWithZeros(source: Graph, settings: Settings): boolean {
  const graph = source.clone();
  zeroPaddedOutputs.apply(graph, settings);
  return Boolean(skipPadding.isEnabled?.(settings) && skipPadding.apply(graph, settings));
}
