/**
 * Merges sibling MatMuls, which multiply one tensor by different constant matrices, into one MatMul and a Split.
 * Examples are the Q, K and V projections, and an MLP's gate and up projections. The shared input is then quantized
 * once, not once per MatMul.
 */

import { groupConnected } from '../../../common/group-connected.js';
import { sum } from '../../../common/math.js';
import type { Graph } from '../../../ir/graph/graph.js';
import { createLazyTensor } from '../../../ir/graph/layer.js';
import { getConfigKey, mergeLayerTags } from '../../../ir/graph/layer-tag.js';
import type { Node, Value } from '../../../ir/graph/node.js';
import { LARGE_CONSTANT_ELEMENTS } from '../../../ir/graph/shared-weights.js';
import { Tensor } from '../../../ir/graph/tensor.js';
import { iterateAndLogEditCount } from '../../pass.js';
import { inheritNameAndPrecision, type Rewrite } from '../../rewrite.js';

/** Matches the Add of a constant bias vector that is a MatMul's only consumer. */
function matchBiasAdd(matMul: Node, outputChannels: number): { bias: Tensor; output: Value } | undefined {
  const add = matMul.output.soleConsumer;
  if (add?.typeUnlessExcluded !== 'Add') return undefined;
  const bias = add.operands.find(({ constant }) => constant)?.constant;
  return bias?.type === 'float32' && String(bias.dims) === String(outputChannels)
    ? { bias, output: add.output }
    : undefined;
}

/** Concatenates matrices with equal row counts along their columns. */
function concatColumns(matrices: readonly Tensor[]): Tensor {
  const [rowCount] = matrices[0].dims;
  const totalColumnCount = sum(matrices.map(({ dims }) => dims[1]));
  return createLazyTensor([rowCount, totalColumnCount], () => {
    const result = new Float32Array(rowCount * totalColumnCount);
    let firstColumn = 0;
    for (const matrix of matrices) {
      const values = matrix.floats();
      const columnCount = matrix.dims[1];
      for (let row = 0; row < rowCount; row++) {
        result.set(values.subarray(row * columnCount, (row + 1) * columnCount), row * totalColumnCount + firstColumn);
      }
      firstColumn += columnCount;
    }
    return result;
  });
}

/** Returns the MatMuls that multiply a tensor by a large constant float32 matrix, in sets that have the same pinned scheme. */
function findSiblingSets(tensor: Value): Node[][] {
  const matMuls = [...tensor.consumers].filter(({ typeUnlessExcluded: op, inputs: [input, weight] }) => {
    const matrix = weight?.constant;
    const isLargeMatrix =
      matrix?.type === 'float32' && matrix.dims.length === 2 && matrix.size >= LARGE_CONSTANT_ELEMENTS;
    return op === 'MatMul' && input === tensor && isLargeMatrix && !weight?.isVisibleOutsideGraph;
  });
  return groupConnected(matMuls, (matMul) => [getConfigKey(matMul)]);
}

const getWeightName = ({ inputs }: Node): string => String(inputs[1]?.name);

/** Returns a key that is equal for two sets of MatMuls with the same weights. */
const computeWeightsKey = (matMuls: readonly Node[]): string => String(matMuls.map(getWeightName).sort());

/**
 * Returns whether every other use of these MatMuls' weights is in a set of siblings with the same weights. A decoder's
 * branches with and without a KV cache share their weights, and merging them differently would store a weight twice.
 */
function areWeightsAlwaysUsedTogether(siblings: readonly Node[]): boolean {
  const key = computeWeightsKey(siblings);
  return siblings.every(({ inputs }) =>
    [...(inputs[1]?.consumers ?? [])].every((consumer) =>
      findSiblingSets(consumer.input).some((others) => others.includes(consumer) && computeWeightsKey(others) === key),
    ),
  );
}

/**
 * Replaces siblings with one MatMul by `mergedWeight` and a Split. Their biases are merged too if all of them have one.
 */
function replaceWithMergedMatMul(graph: Graph, siblings: readonly Node[], mergedWeight: Value): void {
  const [first] = siblings;
  const outputChannelCounts = siblings.map(({ inputs }) => inputs[1]?.constant?.dims[1] ?? 0);
  const biasAdds = siblings.flatMap((matMul, index) => matchBiasAdd(matMul, outputChannelCounts[index]) ?? []);
  const allHaveBias = biasAdds.length === siblings.length;
  const mergedMatMul = graph.addNode('MatMul', [first.input, mergedWeight], {}, `${first.id}_merged`);
  let merged = inheritNameAndPrecision(mergedMatMul, first);
  mergedMatMul.layer = mergeLayerTags(siblings);
  if (allHaveBias) {
    const mergedBias = biasAdds.flatMap(({ bias }) => bias.numbers());
    merged = graph.op('Add', [merged, graph.constant(Tensor.from('float32', mergedBias))]);
  }
  for (const [index, splitOutput] of graph.split(merged, outputChannelCounts, -1).entries()) {
    graph.replace(allHaveBias ? biasAdds[index].output : siblings[index].output, splitOutput);
  }
}

/** Merges each set of two or more sibling MatMuls with large weights, unless that would store a shared weight twice. */
export const mergeMatmuls: Rewrite = {
  name: 'merge-matmuls',
  apply(graph) {
    const siblingSets = graph
      .values()
      .flatMap(findSiblingSets)
      .filter((siblings) => siblings.length > 1 && areWeightsAlwaysUsedTogether(siblings));
    const mergedWeightsByKey = new Map<string, Value>();
    for (const siblings of iterateAndLogEditCount(graph, siblingSets)) {
      // Sorting by name gives all sets with the same weights the same column order, so they can share the merged
      // matrix.
      const sorted = siblings.toSorted((a, b) => (getWeightName(a) < getWeightName(b) ? -1 : 1));
      const weights = sorted.flatMap(({ inputs }) => inputs[1]?.constant ?? []);
      const key = computeWeightsKey(siblings);
      const mergedWeight =
        mergedWeightsByKey.get(key) ?? graph.constant(concatColumns(weights), `${getWeightName(sorted[0])}_merged`);
      mergedWeightsByKey.set(key, mergedWeight);
      replaceWithMergedMatMul(graph, sorted, mergedWeight);
    }
  },
};
